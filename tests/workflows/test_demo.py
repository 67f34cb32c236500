import numpy as np
import pytest

import fem_sibia
from fem_sibia.io.images.volumes import read_image
from fem_sibia.io.meshes.formats import read_mesh

pytestmark = pytest.mark.slow


def test_the_demo_recovers_its_patient_and_is_a_run_like_any_other(tmp_path):
    result = fem_sibia.demo(tmp_path / "demo")
    assert result.metrics["seed_error_mm"] < 3
    assert result.metrics["map_error_mm"] < 1.5
    assert result.metrics["dice_tumor"] > 0.95
    assert (result.metrics["rho"], result.metrics["total_diffusivity"]) == pytest.approx(
        (12, 22), rel=0.15
    )
    low, high = result.metrics["intervals"]["mass_effect"]
    assert 0 < low < 0.8 < high
    assert "This patient is synthetic" in (result.folder / "report.html").read_text()

    margin, tumor = (
        read_image(result.folder / x).data > 0 for x in ("margin/margin.nii.gz", "seg.nii.gz")
    )
    assert margin[tumor].all() and margin.sum() > 2 * tumor.sum()

    mesh = read_mesh(result.folder / "ventricles.xdmf")
    centres = mesh.points[mesh.blocks[0].cells].mean(axis=1)
    assert np.mean(read_image(result.folder / "patient" / "csf.nii.gz").sample(centres) > 0.4) > 0.9
