import re

import numpy as np
import phantoms
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from fem_sibia.errors import InputError, SolverError
from fem_sibia.imaging import coverage, intensity, pyramid
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_image, read_labels
from fem_sibia.registration import affine


@pytest.fixture(scope="module")
def tissues():
    return pyramid.binned(read_atlas(None).anatomy.tissues.cropped(4), 3.0)


@pytest.fixture(scope="module")
def t1(tissues):
    return tissues.with_data(tissues.data @ np.float32([0.7, 1.0, 0.3]))


def motion(degrees, shift=(300, -200, 150)):
    matrix = np.eye(4)
    stretch = [[1.08, 0.04, 0], [0, 0.93, -0.03], [0.02, 0, 1.03]]
    matrix[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix() @ stretch
    matrix[:3, 3] = shift
    return matrix


def moved(image, matrix, spacing=(3.0, 3.0, 3.0)):
    """`image` at `matrix @ x`, on a new upright grid."""
    source = Image(image.data, np.linalg.solve(matrix, image.affine))
    corners = source.grid.corners()
    placement = np.diag([*spacing, 1.0])
    placement[:3, 3] = corners.min(axis=0)
    shape = tuple(int(n) for n in np.ptp(corners, axis=0) / spacing)
    return source.resampled(Grid(shape, placement)).cropped()


def distance(a, b, fixed):
    """The largest distance between two maps over the brain, in millimetres."""
    points = transform(fixed.affine, np.argwhere(fixed.support()))
    return np.linalg.norm(transform(a, points) - transform(b, points), axis=1).max()


@pytest.mark.parametrize("degrees", [(30, 0, 0), (-25, 30, 35), (0, 175, 0)])
def test_finds_a_turned_head_that_does_not_overlap(t1, degrees):
    truth = motion(degrees)
    fixed = moved(t1, truth)
    assert distance(affine.find(t1, fixed).to_moving, truth, fixed) < 0.7


def test_thick_slices_with_a_bias_field_and_poor_contrast(t1, tissues):
    truth = motion((20, -10, 15))
    flat = tissues.with_data(tissues.data @ np.float32([930, 1000, 450]))
    fixed = moved(flat, truth, (1.5, 1.5, 5.0))
    ramp = np.exp(np.linspace(-0.3, 0.3, fixed.data.shape[1], dtype=np.float32))
    fixed = fixed.with_data(fixed.data * ramp[:, None])
    assert distance(affine.align(t1, fixed), truth, fixed) < 1.5


@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_what_has_no_weight_has_no_influence(tissues, side):
    truth = motion((10, 5, -20))
    images = {"moving": tissues, "fixed": moved(tissues, truth)}
    image = images[side]
    lesion = np.zeros(image.grid.shape, bool)
    lesion[12:28, 20:42, 22:40] = True
    lesion &= image.support()
    weight = {f"{side}_weight": image.with_data(1.0 - lesion)}
    found = []
    for value in (0, 50):
        images[side] = image.with_data(np.where(lesion[..., None], np.float32(value), image.data))
        found.append(affine.align(images["moving"], images["fixed"], **weight))
    assert distance(*found, images["fixed"]) < 0.01
    assert distance(found[0], truth, images["fixed"]) < 0.7


def top(image, share):
    first = round((1 - share) * image.data.shape[2])
    return Image(image.data[:, :, first:], image.grid.part((0, 0, first), image.grid.shape).affine)


def test_a_field_of_view_that_cuts_the_brain(t1, caplog):
    truth = motion((10, 5, -20))
    fixed = top(moved(t1, truth), 0.55)
    assert distance(affine.align(t1, fixed), truth, fixed) < 1.5
    assert "fixed image's field of view cuts off the brain's bottom" in caplog.text
    assert distance(np.linalg.inv(affine.align(fixed, t1)), truth, fixed) < 1.5
    with pytest.raises(SolverError, match="scan of the whole brain"):
        affine.align(t1, top(fixed, 0.5))


@pytest.mark.parametrize("thickness", [1.0, 3.0, 7.0])
def test_a_tight_box_is_not_a_cut(thickness):
    tissues = read_atlas(None).anatomy.tissues.cropped(0)
    thick = moved(tissues, np.eye(4), (2.0, 2.0, thickness))
    assert coverage.sides(tissues) == coverage.sides(thick.cropped(0)) == []
    flipped = Image(top(thick, 0.8).data, np.diag([1, 1, -1, 1]) @ thick.affine)
    assert coverage.sides(flipped) == ["top"]


def test_axis_order_flips_padding_and_origin_change_nothing(t1):
    fixed = moved(t1, motion((15, 0, 10)), (1.0, 2.0, 3.0))
    fixed = fixed.with_data(fixed.data**2)
    data = np.pad(fixed.data.transpose(2, 0, 1)[:, ::-1], ((3, 0), (0, 5), (0, 0)))
    to_old = [[0, -1, 0, fixed.data.shape[0] - 1], [0, 0, 1, 0], [1, 0, 0, -3], [0, 0, 0, 1]]
    shift = np.eye(4)
    shift[:3, 3] = 500, 0, -70
    other = affine.align(t1, Image(data, shift @ fixed.affine @ to_old)) @ shift
    assert distance(affine.align(t1, fixed), other, fixed) < 1e-3


def test_every_rank_finds_the_matrix_of_one_rank(t1, mpiexec, tmp_path):
    fixed = moved(t1, motion((25, 10, 0)))
    np.savez(tmp_path / "pair.npz", t1.data, t1.affine, fixed.data, fixed.affine)
    code = """
from mpi4py import MPI
import numpy as np
from fem_sibia.registration.affine import align
from fem_sibia.imaging.image import Image
a, b, c, d = np.load("pair.npz").values()
np.save(f"{MPI.COMM_WORLD.rank}.npy", align(Image(a, b), Image(c, d), comm=MPI.COMM_WORLD))
"""
    alone = affine.align(t1, fixed)
    mpiexec(2, "-c", code, cwd=tmp_path)
    first, second = (np.load(tmp_path / f"{rank}.npy") for rank in range(2))
    assert np.array_equal(first, second)
    assert distance(first, alone, fixed) < 1e-6


def test_a_symmetric_shape_is_not_turned():
    points = Grid((40, 40, 40), np.eye(4)).points()
    ball = Image(np.clip(13 - np.linalg.norm(points - 19.5, axis=-1), 0, 1), np.eye(4))
    truth = np.eye(4)
    truth[:3, 3] = 4, -2, 1
    fixed = Image(ball.data, np.linalg.inv(truth))
    assert distance(affine.align(ball, fixed), truth, fixed) < 0.05


def beyond(image, normal, share):
    height = image.grid.points() @ np.float32(normal)
    return height > np.quantile(height[image.support()], 1 - share)


@pytest.mark.parametrize(
    ("normal", "share", "words"),
    [
        ((0, 0, 1), 0.2, "field of view cuts off the brain's top"),
        ((0, -1, -1), 0.15, "lacks 1.% of the brain that the .* shows, at the bottom back"),
        ((1, 0.1, 0.1), 0.5, "lacks [45].% of the brain that the .* shows, at the right"),
    ],
)
def test_a_part_that_is_blank_is_named_and_bends_nothing(t1, caplog, normal, share, words):
    truth = motion((5, 0, -5))
    whole = moved(t1, truth)
    part = whole.with_data(whole.data * ~beyond(whole, normal, share))
    assert distance(affine.align(t1, part), truth, part) < 1.5
    assert distance(np.linalg.inv(affine.align(part, t1)), truth, part) < 1.5
    assert re.search(f"the fixed image.*{words}", caplog.text)
    assert re.search(f"the moving image.*{words}", caplog.text)


@pytest.fixture(scope="module")
def lopsided(t1):
    return t1.with_data(t1.sample(phantoms.bend(t1.grid.points())))


@pytest.mark.parametrize("axis", range(3))
def test_a_mirror_image_is_an_error(lopsided, axis):
    flip = np.diag(1 - 2 * np.eye(4)[axis])
    with pytest.raises(SolverError, match="matches the mirror image .* correct its orientation"):
        affine.align(lopsided, Image(lopsided.data, flip @ lopsided.affine))


def test_a_large_turn_is_an_error_unless_the_brains_show_that_it_mirrors_nothing(
    t1, lopsided, caplog
):
    affine.align(t1, moved(t1, motion((30, 0, 0))))
    assert not caplog.records
    affine.align(lopsided, moved(lopsided, motion((90, 0, 0))))
    assert re.search("turned by (89|9[01])°", caplog.text)
    with pytest.raises(SolverError, match="turned by 1[78].° .* may also swap left and right"):
        affine.align(t1, Image(lopsided.data, np.diag([1, -1, 1, 1]) @ lopsided.affine))


def test_failures_are_errors(t1, tissues):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=t1.data.shape), 1.5)
    mottled = t1.with_data(np.float32(1 + 0.25 * noise / noise.std()) * t1.support())
    with pytest.raises(SolverError, match="correlate by only .* the same tissues$"):
        affine.align(t1, mottled)
    with pytest.raises(SolverError, match="voxel sizes"):
        affine.align(t1, Image(t1.data, np.diag([3.0, 3, 3, 1]) @ t1.affine))
    with pytest.raises(SolverError, match="fixed image is empty"):
        affine.align(t1, t1.with_data(0 * t1.data))
    with pytest.raises(InputError, match="channels"):
        affine.align(t1, tissues)


def test_two_people_overlap_as_well_as_after_greedys_affine_step(data):
    scans = [read_image(data / name / "brain.mgz").cropped() for name in ("abby", "ernie")]
    matrix = affine.align(*intensity.normalise(*scans))
    moving, fixed = (read_labels(data / n / "wmparc.mgz").cropped(8) for n in ("abby", "ernie"))
    moving = Image(moving.data, np.linalg.solve(matrix, moving.affine))
    warped = moving.resampled(fixed.grid, nearest=True).data
    a, b, warped_size, both = (
        np.bincount(x.ravel(), minlength=6000)[1:]
        for x in (moving.data, fixed.data, warped, warped[warped == fixed.data])
    )
    large = np.minimum(a, b) >= 100
    assert np.mean(2 * both[large] / (b + warped_size)[large]) > 0.4118
