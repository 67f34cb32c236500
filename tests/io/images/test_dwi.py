import sys

import nibabel
import numpy as np
import pytest

from fem_sibia.errors import InputError
from fem_sibia.imaging import tensors
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.dwi import beside, fit_tensors, read_gradients
from fem_sibia.io.images.tensors import read_tensors
from fem_sibia.io.images.volumes import read_image

MATRIX = 1e-3 * np.array([[1.5, 0.3, -0.2], [0.3, 0.8, 0.1], [-0.2, 0.1, 0.5]])
VECTORS = np.random.default_rng(0).normal(size=(13, 3))
VECTORS /= np.linalg.norm(VECTORS, axis=1, keepdims=True)
VECTORS[0] = 0
VALUES = np.array([0] + [1000] * 9 + [3000] * 3)


def gradient_files(folder, values=VALUES, vectors=VECTORS):
    np.savetxt(folder / "dwi.bval", values[None], "%g")
    np.savetxt(folder / "dwi.bvec", vectors.T)
    return folder / "dwi.bval", folder / "dwi.bvec"


def scan(folder, first_axis=2.0):
    # FSL's first component runs to the left, whichever way the voxels do.
    world = VECTORS * [-1, 1, 1]
    signal = 900 * np.exp(-VALUES * np.sum(world @ MATRIX * world, axis=1))
    signal[VALUES > 2000] += 50  # kurtosis, which the fit has to stay clear of
    affine = np.diag([first_axis, 2, 2, 1])
    nibabel.save(nibabel.Nifti1Image(np.tile(signal, (3, 3, 3, 1)), affine), folder / "dwi.nii")
    return folder / "dwi.nii", Image(np.ones((3, 3, 3), bool), affine)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("separator", "newline", "encoding"),
    [
        (" ", "\n", "ascii"),
        (", ", "\r\n", "utf-8-sig"),
        ("\t", "\r\n", "utf-16"),
        (";", "\r", "ascii"),
    ],
)
def test_gradient_tables_as_users_have_them(tmp_path, transposed, separator, newline, encoding):
    for name, table in (("bval", VALUES[:, None]), ("bvec", VECTORS)):
        rows = [separator.join(map(str, row)) for row in (table.T if transposed else table)]
        (tmp_path / name).write_bytes(newline.join([*rows, "", ""]).encode(encoding))
    values, vectors = read_gradients(tmp_path / "bval", tmp_path / "bvec", 13)
    np.testing.assert_array_equal(values, VALUES)
    np.testing.assert_allclose(vectors, VECTORS)


@pytest.mark.parametrize(
    ("values", "vectors", "message"),
    [
        (VALUES[:-1], VECTORS, "bval holds 1 x 12"),
        (VALUES, VECTORS[:-1], "bvec holds 3 x 12"),
        (VALUES / 1000, VECTORS, "give b in s/mm²"),
        (VALUES, VECTORS / 2, "direction 2 has length 0.5"),
    ],
)
def test_gradient_tables_that_do_not_fit(tmp_path, values, vectors, message):
    with pytest.raises(InputError, match=message):
        read_gradients(*gradient_files(tmp_path, values, vectors), 13)


def test_decimal_commas_are_not_misread(tmp_path):
    bval, bvec = gradient_files(tmp_path)
    bvec.write_text(bvec.read_text().replace(".", ","))
    with pytest.raises(InputError, match="decimal points"):
        read_gradients(bval, bvec, 13)


@pytest.mark.parametrize("first_axis", [2.0, -2.0])
def test_the_fit_recovers_the_world_tensor(tmp_path, first_axis):
    pytest.importorskip("dipy")
    path, mask = scan(tmp_path, first_axis)
    gradient_files(tmp_path)
    field, _ = fit_tensors(path, beside(path, "bval"), beside(path, "bvec"), mask)
    np.testing.assert_allclose(tensors.to_matrices(field.data[1, 1, 1]), MATRIX, atol=1e-8)


def test_without_dipy_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dipy.core.gradients", None)
    with pytest.raises(InputError, match=r"fem-sibia\[dwi\]"):
        fit_tensors(scan(tmp_path)[0], *gradient_files(tmp_path))


def test_a_real_fit_agrees_with_tensors_stored_in_another_frame(data):
    pytest.importorskip("dipy")
    folder = data / "diffusion"
    mask = read_image(folder / "mask.nii.gz")
    mask = mask.with_data(mask.data > 0)
    mask.data[:, :, 1::2] = False
    fitted, _ = fit_tensors(*(folder / f"dwi.{e}" for e in ("nii.gz", "bval", "bvec")), mask)
    stored = read_tensors(folder / "tensor_mrtrix.nii.gz", "mrtrix")
    fibres = mask.data & (tensors.fractional_anisotropy(stored.data) > 0.4)
    first, second = (
        np.linalg.eigh(tensors.to_matrices(field.data[fibres]))[1][..., 2]
        for field in (tensors.resample(fitted, stored.grid), stored)
    )
    assert np.median(np.abs(np.sum(first * second, axis=1))) > np.cos(np.radians(5))
