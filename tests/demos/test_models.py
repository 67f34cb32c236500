"""The demos of models of one's own: their gradients and estimates, on one rank and three."""

import json

import pytest

PROGRAM = """
import json, pathlib, sys
from mpi4py import MPI
sys.path.insert(0, sys.argv[1])
found = __import__(sys.argv[2]).experiment(pathlib.Path(sys.argv[3]))
if MPI.COMM_WORLD.rank == 0:
    pathlib.Path(sys.argv[4]).write_text(json.dumps(found))
"""


@pytest.fixture
def experiment(mpiexec, tmp_path, pytestconfig):
    def run(name, folder=None):
        found = []
        for ranks in (None, 3):
            words = pytestconfig.rootpath / "demos", name, folder or tmp_path / str(ranks)
            mpiexec(ranks, "-m", "mpi4py", "-c", PROGRAM, *words, tmp_path / "found", timeout=900)
            found.append(json.loads((tmp_path / "found").read_text()))
        assert found[0]["Taylor order"] >= 1.9
        assert found[1]["Taylor order"] == pytest.approx(found[0]["Taylor order"], abs=1e-4)
        assert found[1] == pytest.approx(found[0], rel=0.02, abs=0.01)
        return found[0]

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "true"),
    [
        ("two_species", {"rho": 9, "k": 60, "switch": 0.3}),
        ("nonlinear_diffusion", {"rho": 7, "k": 15, "crowding": 3}),
    ],
)
def test_the_parameters_are_recovered(experiment, name, true):
    found = experiment(name)
    assert {x: found[x] for x in true} == pytest.approx(true, rel=0.02)


@pytest.mark.slow
def test_a_field_is_recovered(experiment):
    assert experiment("growth_field")["error of r"] < 0.5


@pytest.mark.slow
def test_an_adc_is_fitted_beside_the_outlines(experiment, data):
    found = experiment("adc", data / "ucsf_pdgm_0004")
    assert found["dice_whole"] > 0.85
    assert 0.5 < found["free"] < 3
