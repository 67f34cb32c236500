import gzip
import struct
from itertools import permutations

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from fem_sibia import InputError, SolverError
from fem_sibia.imaging.image import Image, transform
from fem_sibia.io.images import volumes
from fem_sibia.io.images.names import find_image
from fem_sibia.io.images.volumes import read_grid, read_image, read_labels, write_image
from fem_sibia.runtime import machine

VALUES = np.random.default_rng(0).integers(0, 120, (5, 6, 7)).astype(np.float32)
AFFINE = np.array([[-1, 0, 0, 10], [0, 0, 5, -20], [0, -2, 0, 30], [0, 0, 0, 1.0]])


def triples(low, high):
    return st.tuples(*[st.floats(low, high)] * 3)


@st.composite
def affines(draw, shear=0.0):
    matrix = Rotation.from_euler("xyz", draw(triples(-np.pi, np.pi))).as_matrix()
    matrix[:, 0] += draw(st.floats(-shear, shear)) * matrix[:, 1]
    matrix = matrix * draw(triples(0.4, 5)) * [draw(st.sampled_from([-1, 1])), 1, 1]
    return nib.affines.from_matvec(matrix, draw(triples(-300, 300)))


def save(path, data=VALUES, affine=AFFINE, kind=nib.Nifti1Image):
    kind(data, affine).to_filename(path)
    return path


def assert_same_in_world(image, values, affine):
    points = transform(affine, np.moveaxis(np.indices(values.shape), 0, -1))
    index = transform(np.linalg.inv(image.affine), points)
    np.testing.assert_allclose(index, np.rint(index), atol=1e-3)
    np.testing.assert_allclose(image.sample(points, nearest=True), values, atol=2e-3)


@given(
    affine=affines(shear=0.05),
    order=st.sampled_from(list(permutations(range(3)))),
    flips=st.tuples(*[st.sampled_from([-1, 1])] * 3),
    dtype=st.sampled_from(["u1", "i1", "i2", "u2", "i4", "f4", "f8"]),
    endian=st.sampled_from("<>"),
    kind=st.sampled_from([nib.Nifti1Image, nib.Nifti2Image]),
    trailing=st.sampled_from([(), (1,), (1, 1)]),
)
def test_storage_changes_nothing_in_world_space(
    tmp_path, affine, order, flips, dtype, endian, kind, trailing
):
    turned = nib.Nifti1Image(VALUES, affine).as_reoriented(np.column_stack([order, flips]))
    header = kind.header_class(endianness=endian)
    header.set_data_dtype(dtype)
    stored = turned.get_fdata().reshape(turned.shape + trailing).astype(dtype)
    kind(stored, turned.affine, header).to_filename(tmp_path / "a.nii.gz")

    image, labels = read_image(tmp_path / "a.nii.gz"), read_labels(tmp_path / "a.nii.gz")
    assert (image.data.dtype, labels.data.dtype) == (np.float32, np.int32)
    assert image.data.shape == turned.shape
    assert_same_in_world(image, VALUES, affine)
    assert_same_in_world(labels, VALUES, affine)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("a.nii", nib.Nifti1Image),
        ("crâne de Zoé.NII.GZ", nib.Nifti1Image),
        ("a.nii.gz", nib.Nifti2Image),
        ("a.mgz", nib.MGHImage),
        ("a.mgh", nib.MGHImage),
        ("a.hdr", nib.Nifti1Pair),
        ("A.IMG", nib.Nifti1Pair),
        ("a.img.gz", nib.Nifti2Pair),
        ("a.hdr", nib.Spm2AnalyzeImage),
    ],
)
def test_formats(tmp_path, caplog, name, kind):
    assert_same_in_world(read_image(save(tmp_path / name, kind=kind)), VALUES, AFFINE)
    assert not caplog.records


def test_compression_is_told_from_the_content(tmp_path):
    path = save(tmp_path / "a.nii.gz").rename(tmp_path / "a.nii")
    assert_same_in_world(read_image(path), VALUES, AFFINE)


def test_unstated_orientation_is_a_warning(tmp_path, caplog):
    read_image(save(tmp_path / "a.hdr", kind=nib.AnalyzeImage))
    assert "left and right may be swapped" in caplog.text


@pytest.mark.parametrize("sform_code", [0, 1])
def test_sform_wins_over_qform_and_says_so(tmp_path, caplog, sform_code):
    shifted = AFFINE + np.outer([4, 0, 0, 0], [0, 0, 0, 1])
    file = nib.Nifti1Image(VALUES, None)
    file.set_qform(AFFINE, 1)
    file.set_sform(shifted, sform_code)
    file.to_filename(tmp_path / "a.nii")
    assert_same_in_world(read_image(tmp_path / "a.nii"), VALUES, shifted if sform_code else AFFINE)
    assert ("differ by up to 4 mm; the sform is used" in caplog.text) == bool(sform_code)


@pytest.mark.parametrize(("unit", "factor"), [("meter", 1e-3), ("micron", 1e3), ("unknown", 1)])
def test_units(tmp_path, unit, factor):
    file = nib.Nifti1Image(VALUES, np.diag([factor] * 3 + [1]) @ AFFINE)
    file.header.set_xyzt_units(unit, "sec")
    file.to_filename(tmp_path / "a.nii")
    assert_same_in_world(read_image(tmp_path / "a.nii"), VALUES, AFFINE)


def test_scaled_integers_and_labels_stored_in_them(tmp_path):
    nib.Nifti1Image(VALUES, AFFINE, dtype=np.int16).to_filename(tmp_path / "a.nii")
    assert (nib.load(tmp_path / "a.nii").get_fdata() < VALUES).any()
    assert_same_in_world(read_image(tmp_path / "a.nii"), VALUES, AFFINE)
    np.testing.assert_array_equal(read_labels(tmp_path / "a.nii").data, VALUES)


def test_nan_and_infinity_are_background(tmp_path, caplog):
    values = VALUES.copy()
    values[0], values[1, 0, 0] = np.nan, -np.inf
    image = read_image(save(tmp_path / "a.nii", values))
    np.testing.assert_array_equal(image.data, np.where(np.isfinite(values), values, 0))
    assert "1 infinite" in caplog.text


def test_probabilities_are_not_labels(tmp_path):
    with pytest.raises(InputError, match="a.nii is not a label image"):
        read_labels(save(tmp_path / "a.nii", VALUES / 120))


@pytest.mark.parametrize("extra", [(3,), (1, 6)])
def test_channels_only_on_request(tmp_path, extra):
    values = np.random.default_rng(1).random((5, 6, 7, *extra), np.float32)
    path = save(tmp_path / "a.nii.gz", values)
    np.testing.assert_array_equal(read_image(path, channels=True).data, values.squeeze())
    with pytest.raises(InputError, match="time series"):
        read_image(path)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@given(kept=st.floats(0, 0.999))
def test_cut_off_files(tmp_path, name, kept):
    path = save(tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        read_image(path)


def test_a_wrong_checksum_is_noticed(tmp_path):
    content = bytearray(gzip.compress(save(tmp_path / "a.nii").read_bytes(), compresslevel=0))
    content[-20] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_image(tmp_path / "a.nii.gz")


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.MGHImage])
def test_any_damaged_header_byte_gives_an_image_or_a_clear_error(tmp_path, kind):
    clean, refused = kind(VALUES, AFFINE).to_bytes(), 0
    for position in range(348):
        for value in (0, 127, 255):
            (tmp_path / "a").write_bytes(clean[:position] + bytes([value]) + clean[position + 1 :])
            try:
                assert np.isfinite(read_image(tmp_path / "a").affine).all()
            except InputError:
                refused += 1
    assert refused > 20


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.mkdir(), "is a folder"),
        (lambda path: path.write_text("<html>Please log in</html>"), "not a NIfTI"),
        (lambda path: save(path, VALUES[:, :, 0]), "single slice"),
        (lambda path: save(path, VALUES.astype(np.complex64)), "complex"),
    ],
)
def test_what_is_no_volume(tmp_path, make, cause):
    make(tmp_path / "a.nii")
    with pytest.raises(InputError, match=f"a.nii.*{cause}"):
        read_image(tmp_path / "a.nii")


def header_only(path, size):
    content = bytearray(save(path, affine=np.eye(4)).read_bytes()[:352])
    struct.pack_into("<3h", content, 42, size, size, size)
    path.write_bytes(content)
    return path


def test_size_limit_from_the_header(tmp_path):
    with pytest.raises(InputError, match="beyond the limit.* 3.8 mm"):
        read_grid(header_only(tmp_path / "a.nii", 3000))


def test_memory_limit_from_the_header(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 10**8)
    with pytest.raises(InputError, match="500 MB of memory, but 100 MB.* 2.2 mm"):
        read_image(header_only(tmp_path / "a.nii", 500))


@given(affine=affines())
def test_nibabel_and_itk_place_a_written_image_alike(tmp_path, affine):
    ants = pytest.importorskip("ants")
    write_image(tmp_path / "a.nii.gz", Image(VALUES, affine))
    ours, itk = nib.load(tmp_path / "a.nii.gz"), ants.image_read(str(tmp_path / "a.nii.gz"))
    placed = np.diag([-1, -1, 1, 1]) @ nib.affines.from_matvec(
        itk.direction * itk.spacing, itk.origin
    )
    assert_same_in_world(Image(ours.get_fdata(), ours.affine), VALUES, affine)
    assert_same_in_world(Image(itk.numpy(), placed), VALUES, affine)


def test_a_sheared_grid_is_kept_with_a_warning(tmp_path, caplog):
    sheared = AFFINE + np.outer([0.1, 0, 0, 0], [0, 1, 0, 0])
    write_image(tmp_path / "a.nii", Image(VALUES, sheared))
    np.testing.assert_allclose(nib.load(tmp_path / "a.nii").affine, sheared, atol=1e-6)
    assert "sheared" in caplog.text


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mgz"])
@pytest.mark.parametrize(("factor", "dtype"), [(1, "u1"), (-100, "i2"), (1000, "i4")])
def test_labels_are_written_as_integers(tmp_path, monkeypatch, name, factor, dtype):
    monkeypatch.setattr(volumes, "_SLAB_VOXELS", 60)
    values = np.stack([VALUES, VALUES[::-1]], axis=-1).astype(float) * factor
    write_image(tmp_path / name, Image(values - 5e-5, AFFINE), labels=True)
    written = nib.load(tmp_path / name)
    assert written.get_data_dtype().str[1:] == dtype
    np.testing.assert_array_equal(written.get_fdata(), values)
    np.testing.assert_array_equal(read_labels(tmp_path / name, channels=True).data, values)


def test_nan_is_never_written(tmp_path):
    with pytest.raises(SolverError, match="NaN"):
        write_image(tmp_path / "a.nii.gz", Image(np.where(VALUES > 9, VALUES, np.nan), AFFINE))
    assert not list(tmp_path.iterdir())


def test_find_image(tmp_path):
    assert find_image(tmp_path, "gm") is None
    save(tmp_path / "GM.HDR", kind=nib.Nifti1Pair)
    assert find_image(tmp_path, "gm") == tmp_path / "GM.HDR"
    save(tmp_path / "gm.nii.gz")
    with pytest.raises(InputError, match="keep one"):
        find_image(tmp_path, "gm")


@given(affine=affines())
def test_surface_frame_is_freesurfers(tmp_path, affine):
    path = save(tmp_path / "a.mgz", affine=affine, kind=nib.MGHImage)
    header = nib.load(path).header
    expected = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
    np.testing.assert_allclose(volumes.surface_to_scanner(path), expected, atol=1e-4)


@pytest.mark.parametrize("name", ["abby/wmparc.mgz", "sri24/gm.nii.gz", "diffusion/dwi.nii.gz"])
def test_real_files_read_as_in_nibabel(data, name):
    image, reference = read_image(data / name, channels=True), nib.load(data / name)
    assert np.abs(image.data - reference.get_fdata(dtype=np.float32).squeeze()).max() < 1e-6
    np.testing.assert_array_equal(image.affine, reference.affine)
