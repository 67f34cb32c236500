import re
from pathlib import Path

import pytest

DEMO = Path(__file__).parents[2] / "demos" / "registration_2d.py"


def test_the_disc_becomes_the_clover_alike_on_one_and_two_ranks(tmp_path, mpiexec):
    found = []
    for ranks in (None, 2):
        printed = mpiexec(ranks, DEMO, "-o", tmp_path / str(ranks)).stdout
        found.append([float(share) for share in re.findall(r"is ([\d.]+)%", printed)])
    assert 10 > found[0][0] > found[0][1] > found[0][2]
    assert found[1] == pytest.approx(found[0], abs=0.1)
    assert (tmp_path / "2" / "registration.xdmf").read_text().count('Name="velocity"') >= 4
