"""Targets and organs on a series that lacks slices, or has thick ones."""

import dicoms
import numpy as np
import pydicom
import pytest

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.io.images.dicom.rtstruct import Roi, write_rtstruct
from fem_sibia.io.images.dicom.series import Series

SCAN = Image(np.ones((16, 16, 60)), np.eye(4))
ALL = set(range(60))


def contours(folder, slices, radius=6, kind="GTV"):
    """How many a ball about the height of 30 mm gets."""
    uid = pydicom.uid.generate_uid()
    for z in slices:
        dicoms.write(folder / f"ct/{z}", dicoms.image_file(SCAN, z, SeriesInstanceUID=uid))
    ball = SCAN.with_data(np.linalg.norm(SCAN.grid.points() - [8, 8, 30], axis=3) < radius)
    write_rtstruct(folder / "rs", Series.at(folder / "ct"), [(Roi("ball", kind, (9, 0, 0)), ball)])
    return len(pydicom.dcmread(folder / "rs").ROIContourSequence[0].get("ContourSequence", ()))


@pytest.mark.parametrize(
    "slices",
    [
        ALL - {30},
        ALL - {28, 30},
        ALL - {*range(20, 40)},
        range(33),
        range(28, 60),
        range(0, 60, 12),
    ],
    ids=["one", "two apart", "all of its own", "the top", "the bottom", "nearly all"],
)
def test_a_target_where_slices_are_missing_is_an_error(tmp_path, slices):
    with pytest.raises(InputError, match="no slices through .* of the ball.* export the series"):
        contours(tmp_path, slices)
    assert not (tmp_path / "rs").exists()


@pytest.mark.parametrize(
    "slices",
    [ALL - {10, 11, 50}, range(0, 60, 5), [*range(0, 30, 3), *range(30, 60)], range(25, 36)],
    ids=["missing elsewhere", "thick", "thinner above", "just enough"],
)
def test_other_slices_get_their_contours(tmp_path, caplog, slices):
    assert contours(tmp_path, slices) == sum(abs(z - 30) < 6 for z in slices)
    assert not caplog.text


def test_a_target_between_two_slices_is_an_error(tmp_path):
    with pytest.raises(InputError, match="passes through the ball.* thinner slices"):
        contours(tmp_path, range(3, 60, 6), radius=2)


def test_an_organ_where_slices_are_missing_is_named(tmp_path, caplog):
    assert contours(tmp_path, range(33), kind="ORGAN") == 8
    assert "ball has no contours where" in caplog.text
