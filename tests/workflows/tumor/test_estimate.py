import numpy as np
import phantoms
import pytest

import fem_sibia
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.volumes import write_image


def test_a_small_core_off_the_tumors_middle_is_not_given_up(data, tmp_path):
    """It has 0.8 of 39 mL. A prior that holds the origin in it must not outweigh the scan."""
    case = data / "gliomas/BraTS2021_01485"
    settings = fem_sibia.FitSettings(
        estimate=True, intervals=False, profile=False, scheme="brats2021", resolution=3
    )
    scans = {name: case / f"{name}.nii.gz" for name in ("t1", "seg")}
    found = fem_sibia.fit(None, tmp_path / "out", settings=settings, **scans)
    assert found.metrics["dice_core"] > found.metrics["dice_core_ball"] - 0.2
    assert found.metrics["dice_whole"] > found.metrics["dice_whole_ellipsoid"]


@pytest.mark.slow
def test_a_narrow_front_gets_a_finer_mesh_or_else_only_bounds(tmp_path):
    grid = phantoms.grid(1.5, 168)
    radius = np.linalg.norm(grid.points() - [24, 10, 15], axis=-1)
    patient = phantoms.write_atlas(tmp_path / "patient", grid)
    labels = Image(np.select([radius < 11.5, radius < 13], [1, 2]), grid.affine)
    write_image(patient / "tumor.nii.gz", labels, labels=True)
    quick = {"estimate": True, "seed_gaussians": 1, "intervals": False, "profile": False}
    settings = fem_sibia.FitSettings(labels="core=1,oedema=2", **quick)
    run = fem_sibia.fit(patient, tmp_path / "out", settings=settings)
    found, bounds = run.metrics, run.metrics["bounds"]
    assert run.history[-1]["resolution_mm"] == 1.5
    assert found["infiltration_length_mm"] < bounds["infiltration_length_mm"]["at most"]
    assert bounds["infiltration_length_mm"]["at most"] == pytest.approx(0.4 * 1.5)
    product = bounds["rho"]["at least"] * bounds["total_diffusivity"]["at most"]
    assert 2 * product**0.5 == pytest.approx(found["front_travel_mm"])
    assert "over at most <data>0.6 mm" in (run.folder / "report.html").read_text()
