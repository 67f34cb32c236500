from pathlib import Path

import pytest

from fem_sibia.io.runs.folder import open_run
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


def test_the_scans_midline_shift_is_told_from_the_simulated_one():
    metrics = {"midline_shift_mm": 2.3, "displaced_ml": 30, "simulated_midline_shift_mm": -1.1}
    seen, simulated = sentences({"metrics": metrics})
    assert "scan shows a midline shift of 2.3 mm" in seen
    assert simulated.startswith("In the model") and simulated.endswith("1.1 mm the other way.")


def test_the_shift_of_a_released_run_is_still_called_simulated():
    record = open_run(Path(__file__).parents[1] / "formats/2/plan").record
    assert "midline_shift_mm" not in record["metrics"] | record["metrics"]["intervals"]
    assert record["metrics"]["simulated_midline_shift_mm"] == pytest.approx(0.44, abs=0.01)
    assert "scan shows a midline shift" not in " ".join(sentences(record))
