import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fem_sibia.anatomy.filling import fill_under_tumor
from fem_sibia.anatomy.tissues import estimate_tissues
from fem_sibia.imaging import pyramid
from fem_sibia.imaging.anatomy import Anatomy
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images import subjects
from fem_sibia.io.images.volumes import read_image


@pytest.fixture(scope="module")
def atlas():
    return Anatomy(pyramid.binned(subjects.read_atlas(None).anatomy.tissues.cropped(8), 2.0))


@pytest.fixture(scope="module")
def healthy(atlas):
    """A smaller, rippled brain with one tissue in each voxel, so that no affine map finds it."""
    points = atlas.tissues.grid.points()
    values = atlas.tissues.sample(1.07 * points + 3 * np.sin(points[..., [1, 2, 0]] / 12))
    labels = np.eye(3, dtype=np.float32)[values.argmax(axis=3)]
    return atlas.tissues.with_data(labels * (values.sum(axis=3, keepdims=True) > 0.5))


@pytest.fixture(scope="module")
def tumor(healthy):
    radius = np.linalg.norm(healthy.grid.points() - (22, -10, 22), axis=-1)
    return healthy.with_data(np.clip((22 - radius) / 4, 0, 1).astype(np.float32))


def scan(healthy, tumor, means):
    x, y, z = np.moveaxis(healthy.grid.points() / 80, -1, 0)
    noise = np.random.default_rng(0).normal(0, 40, x.shape) * healthy.support()
    values = (healthy.data @ means + noise) * np.exp(0.3 * x - 0.25 * y * y + 0.2 * z)
    return healthy.with_data(np.float32(np.where(tumor.data > 0.5, 2500, values)))


def dice(a, b, where=True):
    a, b = (a >= 0.5) & where, (b >= 0.5) & where
    return 2 * (a & b).sum(axis=(0, 1, 2)) / (a.sum(axis=(0, 1, 2)) + b.sum(axis=(0, 1, 2)))


def volumes(anatomy):
    tissues = anatomy.tissues
    return (
        np.array([tissues.data[..., c].sum() for c in range(3)]) * tissues.grid.voxel_volume / 1e3
    )


def test_known_tissues_are_found_under_a_bias_field(atlas, healthy, tumor, caplog):
    found = estimate_tissues(scan(healthy, tumor, [700, 1000, 250]), tumor, atlas)
    assert dice(found.tissues.data, healthy.data, tumor.data[..., None] == 0).min() > 0.97
    assert np.allclose(found.brain().data[healthy.support()], 1, atol=1e-5)
    assert not found.tissues.data[~healthy.support()].any()
    assert not caplog.records


@pytest.mark.parametrize(
    ("kind", "means"), [("T2", [1000, 700, 2200]), ("FLAIR", [1000, 750, 200])]
)
def test_another_contrast_is_told_and_read(atlas, healthy, tumor, caplog, kind, means):
    with caplog.at_level("INFO", "fem_sibia"):
        found = estimate_tissues(scan(healthy, tumor, means), tumor, atlas)
    assert f"read as a {kind}" in caplog.text
    assert dice(found.tissues.data, healthy.data, tumor.data[..., None] == 0).min() > 0.95


def test_without_contrast_the_atlas_decides_and_the_user_is_told(atlas, healthy, tumor, caplog):
    t1 = scan(healthy, tumor, [990, 1000, 400])
    found = estimate_tissues(t1, tumor, atlas)
    truth = Anatomy(healthy.with_data(healthy.data * (1 - tumor.data[..., None])))
    assert np.allclose(volumes(found), volumes(truth), rtol=0.15)
    assert "little contrast" in caplog.text


def test_a_bright_rim_is_not_white_matter(atlas, healthy, tumor):
    t1 = scan(healthy, tumor, [700, 1000, 250])
    rim = healthy.support() & ~np.roll(healthy.support(), 2, axis=0)
    t1.data[rim] = 2500
    assert estimate_tissues(t1, tumor, atlas).tissues.data[rim][:, 1].mean() < 0.02


def test_thick_slices_permuted_and_turned_give_the_same_tissues(atlas, data, caplog):
    t1, lesion = subjects.read_scans(*subjects.find_scans(data / "glioma_thick_slices"))
    tumor = lesion.tumor
    upright = estimate_tissues(t1, tumor, atlas)
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec(np.radians(25) * np.array([0.6, 0, 0.8])).as_matrix()
    turned = [
        Image(x.data.transpose(2, 0, 1), turn @ x.affine[:, [2, 0, 1, 3]]) for x in (t1, tumor)
    ]
    found = estimate_tissues(*turned, atlas).tissues.data.transpose(1, 2, 0, 3)
    assert dice(found, upright.tissues.data).min() > 0.97
    assert np.all((volumes(upright) > (550, 380, 100)) & (volumes(upright) < (800, 600, 350)))
    assert "plausible" not in caplog.text


def test_white_and_grey_matter_agree_with_freesurfer(atlas, data):
    t1 = read_image(data / "abby" / "brain.mgz").cropped()
    found = estimate_tissues(t1, t1.with_data(0 * t1.data), atlas).tissues
    labels = subjects.read_atlas(data / "abby" / "wmparc.mgz").anatomy.tissues.resampled(t1.grid)
    assert np.all(dice(found.data, labels.data)[:2] > (0.84, 0.9))
    assert found.data[..., 2][labels.data[..., 2] > 0.5].mean() > 0.8


def test_filling_is_mostly_white_and_never_csf(healthy, tumor):
    patient = Anatomy(healthy.with_data(healthy.data * (1 - tumor.data[..., None])), tumor)
    filled = fill_under_tumor(patient)
    assert filled.tumor is None
    assert np.allclose(filled.brain().data, patient.brain().data, atol=1e-6)
    added = filled.tissues.data - patient.tissues.data
    assert healthy.data[tumor.data == 1][:, 2].any()
    assert not added[..., 2].any()
    assert not added[tumor.data == 0].any()
    assert added[..., 1].sum() > 0.65 * tumor.data.sum()


def test_filling_continues_the_surroundings():
    grid = Grid((40, 40, 40), np.eye(4))
    tumor = np.float32(np.linalg.norm(grid.points() - 20, axis=-1) < 14)
    grey = np.float32([1, 0, 0]) * (1 - tumor[..., None])
    filled = fill_under_tumor(Anatomy(Image(grey, grid.affine), Image(tumor, grid.affine)))
    white = filled.tissues.data[:21, 20, 20, 1]
    assert white[7] < 0.2 and white[20] > 0.8
    assert np.diff(white).min() >= 0 and np.diff(white).max() < 0.25


def test_a_scan_as_symmetric_as_the_atlas_is_not_taken_for_its_mirror_image():
    from nilearn import datasets

    template = datasets.load_mni152_template(resolution=1)
    scan = Image(template.get_fdata(dtype="f4"), template.affine)
    ball = np.linalg.norm(scan.grid.points() - (28, 8, 32), axis=-1) < 14
    default = subjects.read_atlas(None).anatomy
    found = estimate_tissues(
        scan.with_data(scan.data * (1 - 0.3 * ball)), scan.with_data(ball), default
    )
    ours, theirs = found.tissues.data[~ball], default.tissues.resampled(scan.grid).data[~ball]
    assert np.corrcoef(ours[:, 0], theirs[:, 0])[0, 1] > 0.8
