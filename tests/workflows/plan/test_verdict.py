import pytest

from fem_sibia.report.coverage import sentences
from fem_sibia.workflows.plan.verdict import compared


def rows(*pairs):
    return [{"status": "failed"}, *({"covered_ctv_model": a, "covered_ctv": b} for a, b in pairs)]


def test_the_interval_is_that_of_the_paired_differences():
    """The textbook example of two sleeping drugs in ten people: 1.58, from 0.70 to 2.46."""
    first = [1.9, 0.8, 1.1, 0.1, -0.1, 4.4, 5.5, 1.6, 4.6, 3.4]
    second = [0.7, -1.6, -0.2, -1.2, -0.1, 3.4, 3.7, 0.8, 0.0, 2.0]
    pairs = [(0.5 + a / 100, 0.5 + b / 100) for a, b in zip(first, second, strict=True)]
    found = compared(rows(*pairs))
    ends = [100 * found[f"covered_difference{x}"] for x in ("", "_low", "_high")]
    assert ends == pytest.approx([1.58, 0.70, 2.46], abs=0.005)
    assert [found[x] for x in ("recurrences", "covered_more", "covered_less")] == [10, 9, 0]
    assert "from +0.7 to +2.5: by that, ctv_model is ahead" in list(sentences(found))[1]
    assert "that, ctv is ahead" in list(sentences(compared(rows(*(x[::-1] for x in pairs)))))[1]
    assert "neither is ahead" in list(sentences(compared(rows(*pairs[3:6]))))[1]


@pytest.mark.parametrize("pairs", [[(0.9, 0.8)], [(1, 1)] * 5])
def test_one_patient_or_ties_alone_give_no_interval(pairs):
    assert "no interval" in list(sentences(compared(rows(*pairs))))[1]
    assert compared(rows()) == {}
