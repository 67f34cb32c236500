import numpy as np
import pytest
from scipy import ndimage

from fem_sibia.errors import InputError
from fem_sibia.imaging import intensity, pyramid
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_image


@pytest.fixture(scope="module")
def tissues():
    return pyramid.padded(pyramid.binned(read_atlas(None).anatomy.tissues.cropped(), 2.0), 20)


@pytest.fixture(scope="module")
def t1(tissues):
    return tissues.with_data(tissues.data @ np.float32([70, 100, 30]))


def test_another_scanners_curve_is_undone(t1, tissues):
    a, b = intensity.normalise(t1, t1.with_data(7 * t1.data**1.6))
    brain = tissues.data.sum(axis=3) > 0.99
    assert np.abs(a.data - b.data)[brain].mean() < 0.01
    assert np.median(a.data[tissues.data[..., 1] > 0.9]) == pytest.approx(1, abs=0.06)
    assert not a.data[t1.data == 0].any()


def test_a_bright_lesion_and_a_negative_background_leave_the_rest_alone(t1):
    spoilt = np.where(t1.data > 0, t1.data, np.float32(-40))
    spoilt[30:48, 45:63, 45:63] = 5000
    a, b = intensity.normalise(t1, t1.with_data(spoilt))
    assert np.abs(a.data - b.data)[(t1.data > 0) & (spoilt < 5000)].mean() < 0.01
    assert (b.data.min(), b.data.max()) == (0, 1.5)


def test_a_mask_becomes_ones(t1):
    mask = t1.with_data(np.float32(255) * (t1.data > 0))
    assert np.array_equal(intensity.normalise(mask, mask)[0].data, t1.data > 0)


@pytest.mark.parametrize("background", [0, -1000])
def test_a_stripped_brain_passes_in_silence(t1, background, caplog):
    intensity.check_brain(t1.with_data(np.where(t1.data > 0, t1.data, background)), "t1.nii")
    assert not caplog.records


@pytest.mark.parametrize("scale", [0.1, 0.75, 1.0])
def test_a_skull_is_refused_even_on_a_small_head(t1, scale):
    outside = ndimage.distance_transform_edt(t1.data == 0, sampling=2)
    head = np.select([outside == 0, outside <= 8, outside <= 15], [t1.data, 12, 120])
    with pytest.raises(InputError, match=r"t1\.nii: the scan still has its skull"):
        intensity.check_brain(Image(head, np.diag([scale] * 3 + [1]) @ t1.affine), "t1.nii")


def test_empty_huge_and_tiny_scans(t1, caplog):
    with pytest.raises(InputError, match="empty"):
        intensity.check_brain(t1.with_data(0 * t1.data), "t1.nii")
    with pytest.raises(InputError, match=r"3\.\d litres"):
        intensity.check_brain(Image(t1.data, np.diag([1.6, 1, 1, 1]) @ t1.affine), "t1.nii")
    intensity.check_brain(Image(t1.data, np.eye(4)), "t1.nii")
    assert "voxel size" in caplog.text


@pytest.mark.parametrize(
    "name", ["bert/brain.mgz", "glioma_msd001/t1.nii.gz", "glioma_thick_slices/t1.nii.gz"]
)
def test_real_brains_pass_in_silence(data, name, caplog):
    intensity.check_brain(read_image(data / name), name)
    assert not caplog.records
