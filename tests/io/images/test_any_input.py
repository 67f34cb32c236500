"""Whatever a file holds, our readers give a result that makes sense, or an InputError."""

import struct
from contextlib import suppress

import dicoms
import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.dicom.ct import open_ct, read_ct
from fem_sibia.io.images.dwi import read_gradients
from fem_sibia.io.images.volumes import read_image

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SCAN = Image(np.arange(80, dtype=np.float32).reshape(4, 4, 5), np.diag([1.0, 2, 3, 1]))
NUMBERS = st.sampled_from(["0", "1", "-1", "0.5", "1000", "1e-300", "1e300", "nan", "inf"])
WORDS = NUMBERS | st.sampled_from(["", "x", "1,5", '"1"', "#", "\N{MINUS SIGN}1"])
TABLES = st.lists(st.lists(WORDS, max_size=4).map(" ".join), max_size=4).map("\n".join)
FIELDS = st.one_of(
    st.binary(min_size=1, max_size=4),
    st.sampled_from([0, -1, 1e-30, 1e30, np.nan, np.inf]).flatmap(
        lambda x: st.sampled_from([struct.pack(form, x) for form in ("<f", ">f", "<d")])
    ),
)
GEOMETRY = {
    "ImagePositionPatient": 3,
    "ImageOrientationPatient": 6,
    "PixelSpacing": 2,
    "RescaleSlope": 1,
    "RescaleIntercept": 1,
    "NumberOfFrames": 1,
    "InstanceNumber": 1,
    "EchoTime": 1,
}


def assert_sound(image):
    assert np.isfinite(image.data).all() and np.isfinite(image.affine).all()
    assert image.grid.voxel_volume > 0


def rows_of(count):
    """Tables of that many rows for three volumes, and any other text or bytes."""
    row = st.lists(NUMBERS, min_size=3, max_size=3).map(" ".join)
    shaped = st.lists(row, min_size=count, max_size=count).map("\n".join)
    return (shaped | TABLES).map(str.encode) | st.binary(max_size=30)


@settings(max_examples=100)
@given(bval=st.just(b"0 1000 1000") | rows_of(1), bvec=st.just(b"0 1 0\n0 0 1\n0 0 0") | rows_of(3))
def test_gradient_tables(tmp_path, bval, bvec):
    (tmp_path / "bval").write_bytes(bval)
    (tmp_path / "bvec").write_bytes(bvec)
    with suppress(InputError):
        values, vectors = read_gradients(tmp_path / "bval", tmp_path / "bvec", 3)
        assert np.isfinite(vectors).all() and (values >= 0).all()
        assert np.linalg.norm(vectors[values > 50], axis=1) == pytest.approx(1)


@pytest.mark.parametrize(
    ("kind", "name", "size"),
    [
        (nibabel.Nifti1Image, "a.nii", 348),
        (nibabel.Nifti2Image, "a.nii", 540),
        (nibabel.MGHImage, "a.mgh", 90),
        (nibabel.Spm2AnalyzeImage, "a.hdr", 348),
    ],
)
@settings(max_examples=100)
@given(data=st.data())
def test_headers(tmp_path, kind, name, size, data):
    kind(SCAN.data, SCAN.affine).to_filename(path := tmp_path / name)
    content = bytearray(path.read_bytes())
    places = st.integers(0, size // 2 - 1).map(lambda n: 2 * n)
    for at, field in data.draw(st.lists(st.tuples(places, FIELDS), min_size=1, max_size=4)):
        content[at : at + len(field)] = field
    path.write_bytes(content[: data.draw(st.none() | st.integers(0, len(content)))])
    with suppress(InputError):
        assert_sound(read_image(path, channels=True))


@pytest.mark.parametrize("read", [read_image, lambda x: read_ct(open_ct(x))], ids=["scan", "CT"])
@settings(max_examples=50)
@given(data=st.data())
def test_dicom_geometry(tmp_path_factory, read, data):
    keyword = data.draw(st.sampled_from(sorted(GEOMETRY)))
    count, folder = GEOMETRY[keyword], tmp_path_factory.mktemp("dicom") / "one/series"
    words = data.draw(
        st.lists(NUMBERS, min_size=count, max_size=count) | st.lists(WORDS, max_size=7)
    )
    text = "\\".join(words).encode()
    text += b" " * (len(text) % 2)
    spoilt = data.draw(st.sampled_from([{0}, {2}, {4}, {*range(5)}]))
    units = SCAN.with_data(np.select([SCAN.data < 20, SCAN.data < 65], [0, 1040], 2000))
    for z in range(5):
        made = dicoms.image_file(units, z, Modality="CT", RescaleIntercept=-1010)
        if z in spoilt:
            tag, kind = Tag(keyword), "IS" if "Number" in keyword else "DS"
            made[tag] = RawDataElement(tag, kind, len(text), text, 0, False, True)
            made.set_original_encoding(False, True, "iso8859")
        dicoms.write(folder / str(z), made)
    with suppress(InputError):
        assert_sound(read(folder))
