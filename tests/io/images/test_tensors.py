import nibabel
import numpy as np
import pytest

from fem_sibia.errors import InputError
from fem_sibia.imaging import tensors
from fem_sibia.io.images.tensors import Repairs, read_counting, read_tensors

ORDERS = {
    "fsl": "xx xy xz yy yz zz",
    "mrtrix": "xx yy zz xy xz yz",
    "dipy": "xx xy yy xz yz zz",
    "ants": "xx xy yy xz yz zz",
}
MATRIX = np.array([[1.5, 0.3, -0.2], [0.3, 0.8, 0.1], [-0.2, 0.1, 0.5]])


def stored(matrix, format):
    entries = [matrix["xyz".index(a), "xyz".index(b)] for a, b in ORDERS[format].split()]
    return np.tile(np.float32(entries), (4, 5, 6, 1))


def save(path, data, affine=None):
    image = nibabel.Nifti1Image(data, np.eye(4) if affine is None else affine)
    if data.ndim == 5:
        image.header.set_intent(1005, (3,))
    nibabel.save(image, path)
    return path


@pytest.mark.parametrize(
    ("format", "axes", "signs"),
    [
        ("mrtrix", (-2, 2, 3), (1, 1, 1)),
        ("fsl", (2, 2, 3), (-1, 1, 1)),
        ("fsl", (-2, 2, 3), (-1, 1, 1)),
        ("fsl", (-2, -2, 3), (1, -1, 1)),
        ("dipy", (2, 2, 3), (-1, 1, 1)),
        ("ants", (2, 2, 3), (1, 1, 1)),
        ("ants", (-2, 2, 3), (-1, 1, 1)),
        ("ants", (-2, -2, 3), (-1, -1, 1)),
    ],
)
def test_order_and_frame(tmp_path, format, axes, signs):
    data = stored(MATRIX * np.outer(signs, signs), format)
    data = data[:, :, :, None] if format in ("ants", "dipy") else data
    field = read_tensors(save(tmp_path / "t.nii", data, np.diag([*axes, 1.0])), format)
    np.testing.assert_allclose(tensors.to_matrices(field.data[1, 2, 3]), MATRIX, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1])
def test_faulty_tensors_are_repaired_and_counted(tmp_path, caplog, unit):
    data = stored(MATRIX, "mrtrix")
    data[0, 0, :2] = [1, 1, -0.1, 0, 0, 0]
    data[1, 0, 0] = [-1, -1, 0.1, 0, 0, 0]
    data[1, 0, 1, 1] = np.nan
    data[3, 0, 0, 4] = np.nan
    data[3, 0, 1, 5] = np.inf
    data[2, 0, 0], data[2, 0, 1] = np.nan, 0
    field, repairs = read_counting(save(tmp_path / "t.nii", data * np.float32(unit)), "mrtrix")
    assert repairs == Repairs(repaired=2, discarded=5)
    assert "2 were not positive definite" in caplog.text
    np.testing.assert_allclose(field.data[0, 0, 0] / unit, [1, 1, 0.01, 0, 0, 0], atol=1e-6)
    assert not field.data[1:4, 0, :2].any()
    assert tensors.valid(field).sum() == 114


@pytest.mark.parametrize(
    ("data", "format", "message"),
    [
        (stored(MATRIX, "fsl"), None, "set --tensor-format"),
        (stored(MATRIX, "fsl"), "mrtrix", "100% in that of fsl"),
        (stored(MATRIX, "dipy"), "fsl", "dipy or ants"),
        (np.ones((4, 4, 4, 13), np.float32), "fsl", "holds 13 values"),
        (np.zeros((4, 4, 4, 6), np.float32), "fsl", "no usable tensor"),
    ],
)
def test_refusals(tmp_path, data, format, message):
    with pytest.raises(InputError, match=f"t.nii.*{message}"):
        read_tensors(save(tmp_path / "t.nii", data), format)


@pytest.mark.parametrize("format", ["fsl", "dipy", "ants"])
def test_real_tensors_in_a_wrong_order_are_refused(data, format):
    with pytest.raises(InputError, match="in that of mrtrix"):
        read_tensors(data / "diffusion/tensor_mrtrix.nii.gz", format)
