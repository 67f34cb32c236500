from typing import get_args

import nibabel
import numpy as np
import pytest

from fem_sibia.errors import InputError
from fem_sibia.io.images.labels import read_anatomy, read_lesion
from fem_sibia.io.images.schemes import SCHEMES, parse_labels
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.settings.labels import Scheme


def read_tumor(path, **options):
    return read_lesion(path, needed="tumor", **options).tumor


@pytest.fixture
def row(tmp_path):
    """Write an image whose first axis runs through the given values."""

    def write(values, name="seg.nii.gz", spacing=1.0):
        data = np.tile(np.float32(values)[:, None, None], (1, 3, 3))
        nibabel.save(nibabel.Nifti1Image(data, np.diag([spacing] * 3 + [1])), tmp_path / name)
        return tmp_path / name

    return write


def test_the_flags_offer_every_scheme():
    assert set(get_args(Scheme)) == set(SCHEMES)


@pytest.mark.parametrize(
    ("values", "options", "tumor"),
    [
        ([0, 1], {}, [0, 1]),
        ([0, 255], {}, [0, 1]),
        ([0, 64], {}, [0, 1]),
        ([0, 1, 2, 3], {}, [0, 1, 1, 1]),
        ([-1, np.nan, 1.00002, 2.99995], {}, [0, 0, 1, 1]),
        ([0, 1, 2, 3, 4], {"scheme": "brats2024"}, [0, 1, 1, 1, 0]),
        ([0, 1, 2, 4], {"scheme": "brats2021"}, [0, 1, 1, 1]),
        ([0, 1, 2, 4], {"scheme": "brats2024"}, [0, 1, 1, 0]),
        ([1, 2, 4, 5, 6, 7, 8], {}, [1, 1, 1, 0, 0, 0, 0]),
        ([0, 1, 2, 4], {"labels": "tumor=1+4"}, [0, 1, 0, 1]),
        ([0, 0.3, 0.9], {}, [0, 0.3, 0.9]),
        (range(101), {}, np.arange(101) / 100),
        (range(256), {}, np.arange(256) / 255),
    ],
)
def test_tumors(row, values, options, tumor):
    image = read_tumor(row(values), **options)
    assert image.data.dtype == np.float32
    assert np.allclose(image.data[:, 1, 1], tumor)


@pytest.mark.parametrize(
    ("name", "fourth"), [("BraTS19_CBICA_AAB_1_seg.nii", 1), ("BraTS-GLI-00005-100-seg.nii", 0)]
)
def test_a_brats_file_name_settles_label_4(row, name, fourth):
    assert read_tumor(row([1, 2, 4], name)).data[:, 0, 0].tolist() == [1, 1, fourth]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([0, 1, 2, 4], {}, "label 4 is tumor in brats2021, a resection cavity in brats2024"),
        ([0, 1, 2, 3, 4], {}, "leaves out 4 .* --scheme brats2024, or --labels tumor=1.2.3.4"),
        ([0, 0.3, 0.9], {"labels": "tumor=1"}, "for probabilities drop"),
        ([0, 0.3, 1], {"scheme": "brats2021"}, "for probabilities drop"),
        ([0, 0], {}, "tumor is empty"),
        ([0, 0.2], {}, "tumor is empty"),
        ([0, 4], {"scheme": "brats2024"}, "tumor is empty"),
        ([0, 1, 9], {}, "fit no known scheme"),
        ([2, 3, 4, 5, 7, 8, *range(10, 19), 41, 42, 43, 251], {}, "fit no known scheme"),
        ([0, 1, 3], {"scheme": "brats2021"}, "has no label 3"),
        ([0, 1], {"scheme": "brats"}, "no scheme is called"),
        ([0, 1], {"scheme": "glia", "labels": "tumor=1"}, "keep one"),
        ([0, 1, 1.5, 3], {}, "nearest neighbour"),
        ([0, 1, 1.5, 3], {"scheme": "decathlon"}, "nearest neighbour"),
    ],
)
def test_doubtful_tumors_are_refused(row, values, options, message):
    with pytest.raises(InputError, match=rf"seg\.nii\.gz: .*{message}"):
        read_tumor(row(values), **options)


@pytest.mark.parametrize("name", ["BraTS-PED-00001-000-seg.nii", "BraTS2021_00000_seg.nii"])
def test_only_a_name_of_2024_lets_label_4_be_left_out(row, name):
    with pytest.raises(InputError, match="leaves out 4"):
        read_tumor(row([1, 2, 3, 4], name))


def test_the_record_has_the_inferred_scheme(row, tmp_path):
    path = row([1, 2, 3, 4], "BraTS-GLI-00005-100-seg.nii")
    with RunFolder(tmp_path / "out", command="toy", settings=None, inputs={"seg": path}) as run:
        assert read_tumor(path).data[:, 0, 0].tolist() == [1, 1, 1, 0]
        assert run.record(metrics={})["inputs"]["seg"][0]["inferred_schemes"] == ["brats2024"]


def test_a_brain_is_not_a_tumor(row):
    with pytest.raises(InputError, match="size of a brain"):
        read_tumor(row([1, 2, 3], spacing=37.0))


@pytest.mark.parametrize(
    ("values", "options", "roles"),
    [
        ([0, 1, 2, 2.99995], {}, "-cgw"),
        ([1, 2, 4, 5, 6, 7, 8], {}, "tttgwcc"),
        ([2, 3, 4, 10, 16, 24, 41, 42, 43], {}, "wgcgwcwgc"),
        ([4, 251, 1035, 2001, 3005, 5002, 11101], {}, "cwggwwg"),
        ([1, 2, 3, 4, 5, 9], {"labels": "gm=1, WM=2,csf=3,tumor=4-5,background=9"}, "gwctt-"),
    ],
)
def test_tissue_labels(row, values, options, roles):
    anatomy = read_anatomy(row(values), **options)
    assert anatomy.tissues.data[:, 0, 0].tolist() == [[r == c for c in "gwc"] for r in roles]
    if "t" in roles:
        assert anatomy.tumor.data[:, 0, 0].tolist() == [r == "t" for r in roles]
    else:
        assert anatomy.tumor is None


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, 2, 3, 4], {}, "fit no known scheme"),
        ([1, 2, 4], {}, "--t1 and --seg"),
        ([1, 2, 3, 4], {"labels": "gm=2,wm=3,csf=1"}, "what 4 stand"),
        ([0, 0], {}, "empty"),
    ],
)
def test_doubtful_tissue_labels_are_refused(row, values, options, message):
    with pytest.raises(InputError, match=message):
        read_anatomy(row(values), **options)


@pytest.mark.parametrize(
    "text", ["", "grey=1", "gm", "gm=x", "gm=1,2", "gm=5-2", "gm=1,wm=1", "gm=0", "gm=1-9999999999"]
)
def test_bad_mappings_are_refused(text):
    with pytest.raises(InputError, match="labels"):
        parse_labels(text)
