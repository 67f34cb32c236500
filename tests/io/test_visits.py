import numpy as np
import pydicom
import pytest
from pydicom.dataset import Dataset, FileMetaDataset

from fem_sibia import InputError
from fem_sibia.io.images.dose import read_dose
from fem_sibia.io.visits import read_diary


@pytest.fixture
def diary(tmp_path):
    def read(visits, treatments=None, encoding="utf-8"):
        for name in "abc":
            (tmp_path / f"{name}.nii").write_bytes(b"")
        (tmp_path / "v.csv").write_bytes(visits.encode(encoding))
        (tmp_path / "t.csv").write_text(f"kind,start,end,fractions,dose\n{treatments}")
        return read_diary(tmp_path / "v.csv", treatments and tmp_path / "t.csv")

    return read


def table(*dates, delimiter=";"):
    rows = [
        ("date", "t1", "seg"),
        *((x, f"{n}.nii", "c.nii") for x, n in zip(dates, "ab", strict=True)),
    ]
    return "\n".join(map(delimiter.join, rows))


@pytest.mark.parametrize(
    "dates",
    [
        ("2021-03-01", "2021-05-20"),
        ("2021/3/1", "2021-05-20T14:02:11"),
        ("20210301", "20210520"),
        ("01.03.2021", "20.05.2021"),
        ("3/1/2021", "5/20/2021 9:15"),
        ("3/1/21", "5/20/21"),
        ("1 March 2021", "May 20, 2021"),
        ("01-Mar-21", "20-May-21"),
        ("44256", "2021-05-20"),
        ("10", "90"),
        ("day -3,5", "76,5 days"),
    ],
)
def test_spellings_of_two_days_80_apart(diary, dates):
    found = diary(table(*dates))
    assert [visit.day for visit in found.visits] == [0, 80]
    assert found.first is None or str(found.first) == "2021-03-01"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_as_a_spreadsheet_saves_it(diary, tmp_path, encoding):
    text = (
        "Patient 7, follow-up\t\t\r\n\r\nNotes\t Segmentation\tScan date\tT1w\r\n"
        '"two\r\nlines"\tc.nii\t2021-05-20\tb.nii\r\n\tc.nii\t2021-03-01\t.\\a.nii\r\n\t\t\t\r\n'
    )
    visits = diary(text, encoding=encoding).visits
    assert [(x.day, x.scan) for x in visits] == [(0, tmp_path / "a.nii"), (80, tmp_path / "b.nii")]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("01/03/2021", "02/05/2021"), "day-first or month-first .2021-01-03 or 2021-03-01"),
        (table("13/03/2021", "05/20/2021"), "unlike another date"),
        (table("2021-03-01", "80"), "one kind"),
        (table("2021-02-30", "2021-05-20"), "line 2: '2021-02-30' is neither"),
        (table("March 2021", "May 2021"), "is neither"),
        (table("2021-03-01", "2121-03-01"), "100 years"),
        (table("0", "0"), "the same day"),
        (table("0", "3"), "not months"),
        (table("", "80"), "has no date"),
        (table("May 20, 2021", "80", delimiter=","), "more cells"),
        ("date,t1,seg\n0,a.nii,c.nii", "two or more"),
        ("date,day,t1,seg\n", "two columns"),
        ("date,t1\n0,a.nii\n9,b.nii", "no header"),
    ],
)
def test_bad_visits(diary, text, cause):
    with pytest.raises(InputError, match=cause):
        diary(text)


def test_treatments_settle_the_order_of_a_date(diary, tmp_path):
    rows = "Resection,04/03/2021\nRT,29/03/2021,,30,60 Gy\nradiotherapy,1/9/2021,2/9/2021,2,a.nii"
    found = diary(table("01/03/2021", "02/05/2021"), rows)
    assert found.visits[1].day == 62
    assert [(x.kind, x.start, x.end, x.dose) for x in found.treatments] == [
        ("surgery", 3, 3, None),
        ("radiotherapy", 28, 68, 60),
        ("radiotherapy", 184, 185, tmp_path / "a.nii"),
    ]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("radiochemotherapy,5,50,30,60", "none of"),
        ("radiotherapy,50,5,30,60", "before it starts"),
        ("radiotherapy,5,50,,60", "number of fractions"),
        ("radiotherapy,5,50,30,2", "total dose"),
        ("radiotherapy,5,50,30,6000", "total dose"),
        ("radiotherapy,5,50,30,", "dose is empty"),
        ("chemotherapy,5", "needs an end"),
    ],
)
def test_bad_treatments(diary, row, cause):
    with pytest.raises(InputError, match=cause):
        diary(table("0", "80"), row)


def test_an_rtdose_is_placed_and_scaled(tmp_path):
    item, stored = Dataset(), np.zeros((3, 4, 5), np.uint16)
    stored[2, 1, 4] = 30000
    item.file_meta = FileMetaDataset()
    item.SOPClassUID, item.Modality = pydicom.uid.RTDoseStorage, "RTDOSE"
    item.set_pixel_data(stored, "MONOCHROME2", 16)
    item.DoseUnits, item.DoseSummationType, item.DoseGridScaling = "GY", "PLAN", 0.002
    item.ImageOrientationPatient, item.ImagePositionPatient = [1, 0, 0, 0, 1, 0], [10, 20, 30]
    item.PixelSpacing, item.GridFrameOffsetVector = [2, 3], [0, -4, -8]
    item.save_as(tmp_path / "dose.dcm", enforce_file_format=True)
    dose, _ = read_dose(tmp_path / "dose.dcm", 30)
    assert dose.sample([-22.0, -22, 22]) == pytest.approx(60) and dose.data.sum() == pytest.approx(
        60
    )

    item.DoseSummationType = "BEAM"
    item.save_as(tmp_path / "beam.dcm", enforce_file_format=True)
    with pytest.raises(InputError, match="whole plan"):
        read_dose(tmp_path / "beam.dcm", 30)
