import runpy
from pathlib import Path

DEMO = Path(__file__).parents[2] / "demos" / "invasion.py"


def test_the_geodesic_outline_is_closer_than_the_uniform_ones(tmp_path):
    demo = runpy.run_path(str(DEMO))
    rows = demo["experiment"](demo["phantom"](), demo["PHANTOM_SEED"], tmp_path, spacing=2.0)
    jaccard = {row["plan"]: row["jaccard"] for row in rows}
    assert jaccard["geodesic"] > 0.7
    assert jaccard["geodesic"] > 0.1 + max(jaccard["euclidean"], jaccard["euclidean_no_barriers"])
    assert len((tmp_path / "jaccard.csv").read_text().splitlines()) == 5
    assert 'Name="matched_geodesic"' in (tmp_path / "margin" / "margin.xdmf").read_text()
