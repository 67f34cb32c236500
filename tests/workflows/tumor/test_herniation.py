"""`couple` on a phantom whose septum and third ventricle show where its midline is."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import phantoms
import pytest
from mpi4py import MPI

import fem_sibia
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.mechanics import Mechanics
from fem_sibia.imaging.anatomy import Anatomy
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.fields import read_field
from fem_sibia.io.runs.folder import RunFolder, open_run
from fem_sibia.workflows.tumor.patients import write_anatomy

pytestmark = pytest.mark.slow

CENTRE, GRID = np.array([34.0, 0.0, 8.0]), phantoms.grid(3.0, 174.0)
QUICK = fem_sibia.CoupleSettings(gaussians=200, affine=False)


def tissues(points):
    """Symmetric, with a lateral ventricle on each side of a septum."""
    folded = np.concatenate([abs(points[..., :1]), points[..., 1:]], axis=-1)
    found = phantoms.tissues(folded)
    for centre, axes in (([9, 16, 7], [7, 24, 9]), ([0, 2, -4], [4, 16, 7])):
        fluid = phantoms.ball([0, 0, 0], 8)(8 * (folded - centre) / axes)[..., None]
        found = found * (1 - fluid) + fluid * [0, 0, 1]
    return found.astype(np.float32)


@pytest.fixture(scope="module")
def brain():
    return Brain.share(Image(tissues(GRID.points()), GRID.affine), [], MPI.COMM_SELF)


def coupled(folder, back, settings=QUICK):
    """A run on the patient whose points `back` takes to the atlas."""
    folder.mkdir(exist_ok=True)
    points = back(GRID.points())
    whole, core = (np.linalg.norm(points - CENTRE, axis=-1) < r for r in (17, 12))
    images = tissues(points) * ~whole[..., None], whole, core
    write_anatomy(
        folder / "patient", Anatomy(*(Image(x.astype("f4"), GRID.affine) for x in images))
    )
    write_anatomy(folder / "atlas", Anatomy(Image(tissues(GRID.points()), GRID.affine)))
    options = {"atlas": folder / "atlas", "settings": settings}
    return fem_sibia.couple(folder / "patient", folder / "out", **options)


def towards_the_tumor(points):
    away = np.linalg.norm(points - [0, 16, 4], axis=-1, keepdims=True)
    return points - np.exp(-((away / 28) ** 2)) * [4, 0, 0]


def played(brain, herniation):
    core = phantoms.ball(CENTRE, 12)(GRID.points()).astype("f4")
    parts = Image(np.stack([core, 0 * core], axis=-1), GRID.affine)
    with closing(Mechanics(brain)) as mechanics:
        return mechanics.play(parts.sample, herniation).of_strength(1.2)


@pytest.mark.parametrize("herniation", [0, 0.7])
def test_a_herniation_is_found_and_grow_plays_it(brain, tmp_path, herniation):
    step = played(brain, herniation)
    true = step.shift
    found, size = coupled(tmp_path, true.pull), brain.walls.midline.shift(true.push).size
    assert (size > 3) == bool(herniation)
    # A larger volume with a smaller share shifts the midline alike, so the share is only rough.
    assert found.metrics["herniation"] == pytest.approx(herniation, rel=0.5, abs=0.05)
    low, high = found.metrics["intervals"]["displaced_ml"]
    assert 0 < low < step.swelling / 1000 < high
    for name in ("midline_shift_mm", "simulated_midline_shift_mm"):
        assert found.metrics[name] == pytest.approx(size, abs=0.7)
    again = fem_sibia.grow(found.folder / "parameters.json", tmp_path / "grown")
    first, second = (read_field(run.folder / "push.nii.gz").data for run in (again, found))
    assert np.linalg.norm(first - second) < 0.05 * np.linalg.norm(second)


def test_two_ranks_find_the_same_herniation(brain, tmp_path, mpiexec):
    alone = coupled(tmp_path, played(brain, 0.7).shift.pull)
    words = "couple", tmp_path / "patient", "--settings", alone.folder / "result.json"
    mpiexec(2, "fem-sibia", *words, "-o", tmp_path / "shared")
    metrics = open_run(tmp_path / "shared").record["metrics"]
    for name in ("herniation", "midline_shift_mm", "simulated_midline_shift_mm"):
        assert metrics[name] == pytest.approx(alone.metrics[name], rel=0.05)


def test_a_checkpoint_keeps_the_herniation(brain, tmp_path, monkeypatch):
    back = played(brain, 0.7).shift.pull
    whole, save = coupled(tmp_path / "whole", back), RunFolder.save_checkpoint

    def interrupted(run, states, arrays):
        save(run, states, arrays)
        if len(states["atlas"]["history"]) > 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RunFolder, "save_checkpoint", interrupted)
        coupled(tmp_path, back)
    options = {"atlas": tmp_path / "atlas", "settings": QUICK, "resume": True}
    resumed = fem_sibia.couple(tmp_path / "patient", tmp_path / "out", **options)
    for name in ("herniation", "displaced_ml", "simulated_midline_shift_mm"):
        assert resumed.metrics[name] == pytest.approx(whole.metrics[name], rel=0.02)


def test_a_shift_towards_the_tumor_is_not_explained_and_widens_the_interval(tmp_path):
    bent, straight = coupled(tmp_path / "a", towards_the_tumor), coupled(tmp_path / "b", np.copy)
    assert bent.metrics["midline_shift_mm"] > 3 > 1 > straight.metrics["midline_shift_mm"]
    assert bent.metrics["simulated_midline_shift_mm"] <= 0
    assert bent.metrics["herniation"] == 0
    wide, narrow = (run.metrics["intervals"]["displaced_ml"] for run in (bent, straight))
    assert wide[0] == narrow[0] == 0 and wide[1] > 2 * narrow[1]


def test_the_shift_is_measured_without_a_mass_effect_too(tmp_path):
    found = coupled(tmp_path, towards_the_tumor, replace(QUICK, mass_effect=False))
    assert found.metrics["midline_shift_mm"] == pytest.approx(4, abs=0.7)
    assert "simulated_midline_shift_mm" not in found.metrics
