import csv

import pytest

from fem_sibia.io.tables import read_table, write_table

FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", "a;=1+1", "a\r=1", 'a;"=1"', "'=1"]


@pytest.mark.parametrize("name", ["table.csv", "table.tsv"])
def test_no_formula_is_live_and_the_text_comes_back(tmp_path, name):
    path = tmp_path / name
    write_table(path, [{"name": text, "=heading": 1} for text in FORMULAS])
    for delimiter in ",;\t":
        cells = [x for row in csv.reader(path.open(), delimiter=delimiter) for x in row]
        assert not [x for x in cells if x.lstrip().startswith(tuple("=+-@"))]
    rows = read_table(path, {"name": "name"}, ["name"])
    assert [row["name"] for row in rows] == [x.replace("\r", "\n").strip() for x in FORMULAS]


def test_numbers_stay_numbers(tmp_path):
    rows = [{"note": "a", "x": -1.234567, "y": "-1.234567"}, {"x": -2, "z": -1e-9}]
    write_table(tmp_path / "table.csv", rows, last=["note", "error"])
    expected = "x,y,z,note,error\n-1.2346,-1.234567,,a,\n-2,,-1e-09,,\n"
    assert (tmp_path / "table.csv").read_text() == expected


def test_accents_are_marked_for_excel(tmp_path):
    write_table(tmp_path / "table.csv", [{"name": "Müller"}])
    assert (tmp_path / "table.csv").read_bytes() == "name\nMüller\n".encode("utf-8-sig")
