import csv
import io
from contextlib import suppress
from datetime import date

import dicoms
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fem_sibia import InputError
from fem_sibia.imaging.image import Image
from fem_sibia.io.dates import read_days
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
        ("date,t1,seg\n0,a.nii,c.nii\n9,b.nii,d.nii", "line 3: its seg, 'd.nii', is no file"),
        ("date,t1,seg\n0,a.nii,c.nii\n9,b.nii,", "line 3: .*b.nii has no segmentation"),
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
        ("Total,,,30,60", "line 2 has no start"),
    ],
)
def test_bad_treatments(diary, row, cause):
    with pytest.raises(InputError, match=cause):
        diary(table("0", "80"), row)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("rt,5,,1,60", "60 Gy in one fraction"),
        ("rt,5,,3,60", "60 Gy in 3 fractions"),
        ("rt,5,,60,30", "swapped"),
        ("rt,5,,40,15", "swapped"),
        ("rt,5,,20,1", "swapped"),
        ("rt,5,,30,100", "no course"),
        ("rt,1,2.5,30,60", "30 fractions over 2.5 days"),
        ("rt,5,410,30,60", "30 fractions over 406 days"),
        ("rt,5,45,1,20", "one fraction over 41 days"),
        ("rt,5,45,30,60\nrt,5,45,30,60", "line 2 and .*line 3 .* count twice"),
        ("rt,5,45,30,60\nrt,7,,30,54", "count twice"),
        ("rt,5,45,30,60\nrt,36,45,7,14", "count twice"),
        ("rt,5,,1,20\nrt,5,,1,20", "count twice"),
        ("rt,5,35,23,46\nrt,36,45,7,60", "add up to 106 Gy"),
    ],
)
def test_impossible_radiotherapy(diary, rows, cause):
    with pytest.raises(InputError, match=cause):
        diary(table("0", "80"), rows)


@pytest.mark.parametrize(
    "rows",
    [
        "SRS,5,,1,20",
        "rt,5,5,1,24",
        "rt,5,7,3,27",
        "rt,5,60,2,28",
        "rt,5,,15,40.05",
        "rt,5,,45,90",
        "rt,5,45,60,72",
        "rt,5,45,90,67.5",
        "rt,5,,23,46\nrt,35,,7,14",
        "rt,5,,10,30\nrt,25,,1,18",
        "rt,5,,30,60\nrt,400,,15,40",
        "\n".join(f"rt,{day},,1,6" for day in range(5, 10)),
    ],
)
def test_radiotherapy_that_clinics_give(diary, rows):
    doses = [x.dose for x in diary(table("0", "80"), rows).treatments]
    assert doses == [float(row.split(",")[-1]) for row in rows.splitlines()]


def test_drugs_that_are_given_together_act_once(diary):
    rows = "chemo,30,60\ntmz,10,40\nrt,10,,30,60\ntmz,10,40\ntmz,70,75"
    found = [x for x in diary(table("0", "80"), rows).treatments if x.kind == "chemotherapy"]
    assert [(x.start, x.end) for x in found] == [(10, 60), (70, 75)]


def test_bare_numbers_a_few_days_apart_need_their_unit(diary):
    def visits(unit):
        return "date,t1,seg\n" + "".join(f"{n}{unit},a.nii,c.nii\n" for n in (0, 3, 6, 12))

    with pytest.raises(InputError, match="about 3 days apart; .* not months"):
        diary(visits(""))
    assert diary(visits(" days")).visits[-1].day == 12


@pytest.mark.parametrize(
    ("heading", "visits", "treatments", "is_one"),
    [
        ("record_id", "1 1", "1 2", False),
        ("record_id", "1 1", "2 2", False),
        ("Patient ID", "P1 P2", "P1 P1", False),
        ("MRN", "4711 4712", "4711 4711", False),
        ("id", "1 1 2", "1 1", False),
        ("participant_id", "sub-007 sub-007", "7 7.0", True),
        ("id", "1 2 3", "1 2", True),
        ("Study ID", "a b", "c c", True),
    ],
)
def test_rows_of_two_patients(tmp_path, heading, visits, treatments, is_one):
    def write(name, columns, ids, cells):
        rows = [f"{x},{30 * n},{cells}" for n, x in enumerate(ids.split())]
        (tmp_path / "a.nii").write_bytes(b"")
        (tmp_path / name).write_text("\n".join([f"{heading},{columns}", "9,,,", *rows]))
        return tmp_path / name

    tables = (
        write("v.csv", "date,t1,seg", visits, "a.nii,a.nii"),
        write("t.csv", "start,kind,end", treatments, "surgery,"),
    )
    if is_one:
        assert len(read_diary(*tables).visits) == len(visits.split())
    else:
        with pytest.raises(InputError, match="line . has the ID '.*', and .* one patient"):
            read_diary(*tables)


def test_a_day_is_named_as_the_user_typed_it(diary):
    assert diary(table("20.05.2021", "01.03.2021")).when(80) == "2021-05-20"
    assert diary(table("105", "196")).when(91) == "day 196"


def test_dates_from_headers_are_used_and_not_kept(diary, tmp_path):
    for name, day in ("one", "20210301"), ("two", "20210520"):
        dicoms.write_series(tmp_path / name, Image(np.ones((4, 4, 6)), np.eye(4)), StudyDate=day)
    for typed in "", "2021-03-01":
        found = diary(f"date,t1,seg\n{typed},one,c.nii\n,two,c.nii")
        assert found.visits[1].day == 80 and found.first is None
        assert found.when(80) == "day 80"
    with pytest.raises(InputError, match="line 2: its date is not the one in its scan's header"):
        diary("date,t1,seg\n2020-11-01,one,c.nii\n,two,c.nii")
    found = diary("date,t1,seg\n2020-11-01,one,c.nii\n2021-01-01,two,c.nii")
    assert str(found.first) == "2020-11-01"


QUICK = settings(
    max_examples=150,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
DAYS = st.one_of(
    st.integers(-500, 70_000).map(str),
    st.dates().map(str),
    st.builds(date.strftime, st.dates(), st.sampled_from(["%d/%m/%y", "%d %B %Y", "%Y%m%d"])),
    st.text("0123456789-./:, TZ+dayMarch٣²", max_size=24),
    st.text(max_size=12),
)


@QUICK
@given(st.lists(DAYS, max_size=3))
def test_any_dates_give_days_or_an_input_error(texts):
    with suppress(InputError):
        days, _ = read_days([(text, "here") for text in texts])
        assert len(days) == len(texts) and np.isfinite(days).all()


@QUICK
@given(st.dates(date(1970, 1, 1), date(2060, 1, 1)), st.sampled_from(["%d.%m.%Y", "%m/%d/%y"]))
def test_a_date_is_read_rightly_or_refused(day, spelling):
    with suppress(InputError):
        assert read_days([(day.strftime(spelling), "here")]) == ([day.toordinal()], True)


FILES = st.sampled_from(["v.csv", "v.csv", "", ".", "absent.nii", "x" * 300, "a\0", 'é "b"'])
NUMBERS = st.integers(-1, 100).map(str) | st.floats().map(str) | FILES


def as_csv(header, rows):
    text = io.StringIO()
    csv.writer(text).writerows([header.split(","), *rows])
    return text.getvalue().encode()


@QUICK
@given(st.lists(st.tuples(DAYS, FILES, FILES), min_size=2, max_size=3) | st.binary())
def test_any_visits_give_a_diary_or_an_input_error(tmp_path, rows):
    (tmp_path / "v.csv").write_bytes(
        rows if isinstance(rows, bytes) else as_csv("day,t1,seg", rows)
    )
    with suppress(InputError):
        days = [x.day for x in read_diary(tmp_path / "v.csv", None).visits]
        assert days[0] == 0 and days == sorted(set(days))


@QUICK
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["rt", "rt", "chemo", "surgery", ""]),
            st.integers(-50, 200).map(str),
            st.just("") | DAYS,
            *[NUMBERS] * 3,
        ),
        max_size=2,
    )
)
def test_any_treatments_give_courses_or_an_input_error(tmp_path, rows):
    (tmp_path / "v.csv").write_text(table("0", "80"))
    (tmp_path / "t.csv").write_bytes(as_csv("kind,start,end,fractions,dose,ct", rows))
    with suppress(InputError):
        for course in read_diary(tmp_path / "v.csv", tmp_path / "t.csv").treatments:
            assert course.start <= course.end and 1 <= course.fractions < 100
