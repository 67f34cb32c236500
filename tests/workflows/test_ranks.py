"""Each command from a T1 and its segmentation, on one rank and on three.

`plan` and `cohort` start from DICOM, in their own tests.
"""

import meshio
import numpy as np
import phantoms
import pytest

from fem_sibia.cli import main
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.pyramid import binned
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.runs.folder import open_run

pytestmark = pytest.mark.slow

SCANS = "--t1 t1.nii --seg seg.nii --resolution 8 --gaussians 8 --tumor-iterations 6"
FIBRES = "--tensor tensor.nii --tensor-format mrtrix --anisotropic-diffusivity 2"
CALLS = (
    f"couple {SCANS} {FIBRES} --atlas atlas --closing-iterations 1 -o OUT/couple",
    f"fit {SCANS} -o OUT/fit",
    "grow OUT/couple/parameters.json -o OUT/grow",
    "register other.nii t1.nii --fixed-lesion seg.nii --resolution 8 -o OUT/register",
    "register other.nii t1.nii --rigid -o OUT/rigid",
    "warp OUT/register other.nii -o OUT/warped.nii",
    "transfer OUT/couple cell.vtu -o OUT/cell.vtu",
    "margin ball.nii --t1 brain.nii -o OUT/margin",
)
PROGRAM = """
import sys
from fem_sibia.cli import main
for call in sys.argv[1:]:
    assert not main(call.split())
"""


def calls(out):
    return [f"{call.replace('OUT', out)} --quiet" for call in CALLS]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, mpiexec):
    folder, grid = tmp_path_factory.mktemp("ranks"), phantoms.grid()
    points = phantoms.bend(grid.points())
    seg = phantoms.ball([22, 12, 10], 20)(points) > 0.5
    write_image(folder / "t1.nii", Image(np.where(seg, 50, phantoms.scan(points)), grid.affine))
    write_image(folder / "seg.nii", Image(seg, grid.affine), labels=True)
    water = np.multiply.outer(phantoms.scan(points) > 0, [1e-3, 2e-3, 1e-3, 0, 0, 0])
    write_image(folder / "tensor.nii", Image(water, grid.affine))
    phantoms.write_scan(folder / "other.nii")
    phantoms.write_atlas(folder / "atlas")
    # The default atlas matches a phantom in no one way, so `margin` gets a brain.
    tissues = binned(read_atlas(None).anatomy.tissues.cropped(4), 3.0)
    placed = 1.1 * phantoms.bend(tissues.grid.points(), 2.0)  # the atlas is larger than a brain
    ball = np.linalg.norm(placed - [22, 12, 30], axis=3) < 15
    brain = np.where(ball, 50, tissues.sample(placed) @ [70, 110, 25])
    write_image(folder / "brain.nii", tissues.with_data(brain))
    write_image(folder / "ball.nii", tissues.with_data(ball), labels=True)
    corners = 12.0 * np.vstack([np.zeros(3), np.eye(3)])
    meshio.write(folder / "cell.vtu", meshio.Mesh(corners, {"tetra": [[0, 1, 2, 3]]}))
    mpiexec(3, "-m", "mpi4py", "-c", PROGRAM, *calls("three"), cwd=folder, timeout=900)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert not any(main(call.split()) for call in calls("one"))
    return folder


@pytest.mark.parametrize(
    ("command", "metric"),
    [
        ("couple", "dice_brain"),
        ("couple", "dice_tumor"),
        ("fit", "dice_tumor"),
        ("grow", "burden_ml"),
        ("register", "l2_ratio"),
        ("rigid", "l2_ratio"),
        ("margin", "geodesic_ml"),
    ],
)
def test_the_runs_agree(folder, command, metric):
    one, three = (open_run(folder / x / command).record["metrics"] for x in ("one", "three"))
    assert three[metric] == pytest.approx(one[metric], rel=0.02)


def test_what_their_maps_carry_agrees(folder):
    one, three = (read_image(folder / x / "warped.nii").data for x in ("one", "three"))
    assert abs(three - one).mean() < 0.002 * one.mean()
    one, three = (meshio.read(folder / x / "cell.vtu").points for x in ("one", "three"))
    np.testing.assert_allclose(three, one, atol=0.1)
