import numpy as np
import pytest
from nibabel.affines import from_matvec
from pydicom.uid import RTIonPlanStorage
from rtdoses import of_plans, write_rtdose

from fem_sibia import InputError
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.images.dose import read_dose
from fem_sibia.io.images.volumes import write_image
from fem_sibia.io.runs.hashes import hashes_of

GRID = Grid((12, 14, 16), from_matvec(np.diag([-3.0, -2, 2.5]), [10, 20, 30]))
RAMP = Image(GRID.points() @ [0.2, 0.1, 0.7] + 10, GRID.affine)
IONS = of_plans("1.2.3", kind=RTIonPlanStorage)


@pytest.mark.parametrize(
    ("planes", "values"),
    [
        (range(16), {}),
        (range(15, -1, -1), {}),
        ([0, 3, 6, 7, 8, 9, 11, 15], {}),
        ([15, 11, 10, 9, 5, 0], {}),
        ([0, 4, 6, 15], {"GridFrameOffsetVector": [30, 40, 45, 67.5]}),
        (range(16), {"DoseType": "EFFECTIVE", **IONS}),
    ],
)
def test_an_rtdose_is_placed_and_scaled(tmp_path, planes, values):
    dose = read_dose(write_rtdose(tmp_path / "dose.dcm", RAMP, planes, **values), 30)
    inner = (slice(1, -1),) * 3
    assert dose.image.resampled(GRID).data[inner] == pytest.approx(RAMP.data[inner], abs=0.01)


def test_its_axes_are_those_of_the_standard(tmp_path):
    spot = np.zeros((5, 4, 3))
    spot[4, 1, 2] = 60
    values = {"ImageOrientationPatient": [1, 0, 0, 0, 1, 0], "ImagePositionPatient": [10, 20, 30]}
    values |= {"PixelSpacing": [2, 3], "GridFrameOffsetVector": [0, -4, -8]}
    dose = read_dose(write_rtdose(tmp_path / "dose.dcm", Image(spot, np.eye(4)), **values), 30)
    assert dose.image.sample([-22.0, -22, 22]) == pytest.approx(60)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"DoseSummationType": "BEAM"}, "whole plan"),
        ({"DoseUnits": "RELATIVE"}, "in Gy"),
        ({"DoseType": "ERROR"}, "DoseType ERROR"),
        ({"DoseType": "EFFECTIVE", **of_plans("1.2.3")}, "PHYSICAL dose"),
        ({"DoseType": "EFFECTIVE", "DoseComment": "EQD2, a/b 3", **IONS}, "PHYSICAL dose"),
        ({"GridFrameOffsetVector": [0, 5, 2.5, 7.5]}, "in order"),
        ({"GridFrameOffsetVector": [0, 2.5, 5]}, "in order"),
        ({"GridFrameOffsetVector": [-5, -2.5, 0, 2.5]}, "no certain place"),
        ({"PixelSpacing": [0, 0]}, "no size"),
        ({"DoseGridScaling": 0.2}, "cGy"),
        ({"DoseGridScaling": 0.0001}, "for one fraction"),
    ],
)
def test_an_rtdose_that_is_not_the_delivered_dose(tmp_path, values, cause):
    with pytest.raises(InputError, match=cause):
        read_dose(write_rtdose(tmp_path / "dose.dcm", RAMP, range(4), **values), 30)


def test_one_fraction_may_have_a_high_peak_but_no_wide_high_dose(tmp_path):
    grid = Grid((40, 40, 40), from_matvec(2 * np.eye(3), [-40, -40, -40]))
    radius = np.linalg.norm(grid.points(), axis=3)
    for name, width in ("knife", 8), ("course", 30):
        write_image(tmp_path / f"{name}.nii", Image(60 / (1 + (radius / width) ** 4), grid.affine))
    assert read_dose(tmp_path / "knife.nii", 1).image.data.max() == 60
    assert read_dose(tmp_path / "course.nii", 30).image.data.max() == 60
    with pytest.raises(InputError, match="number of fractions is 1"):
        read_dose(tmp_path / "course.nii", 1)


def test_a_run_can_tell_two_rtdoses_apart(tmp_path):
    files = [write_rtdose(tmp_path / f"{n}.dcm", RAMP, range(n)) for n in (4, 5)]
    assert len(set(hashes_of(files))) == 2
