import pytest

from fem_sibia.report.summary import sentences


@pytest.mark.parametrize(("share", "said"), [(0, "100%"), (0.003, "99%"), (0.07, "93%")])
def test_a_match_is_whole_only_if_nothing_is_unmatched(share, said):
    (sentence,) = sentences({"metrics": {"unmatched_share": share}})
    assert f" {said} " in sentence and ("unmatched" in sentence) == bool(share)


def test_an_organ_inside_the_gtv_is_not_merely_in_contact():
    location = {"side": "left", "lobes": {"temporal_lobe": 1.0}, "reach_mm": 18}
    location["organs_mm"] = {"hippocampus_left": 0.0, "brainstem": 0.0, "chiasm": 1.0}
    location["organs_inside"] = {"brainstem": 0.12, "hippocampus_left": 1.0}
    assert sentences({"location": location})[1:] == [
        "Inside the GTV: all of the left hippocampus and 12% of the brainstem.",
        "Also within 18 mm of it: the optic chiasm (in contact).",
    ]
