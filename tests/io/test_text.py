import numpy as np
import pytest

from fem_sibia import InputError, SolverError
from fem_sibia.io.text import read_json, read_text, read_toml, write_json


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_newlines(tmp_path, encoding, newline):
    path = tmp_path / "file"
    for read, text in [(read_json, '{"a": "µ",\n"b": 2}\n'), (read_toml, 'a = "µ"\nb = 2\n')]:
        path.write_bytes(text.replace("\n", newline).encode(encoding))
        assert read(path) == {"a": "µ", "b": 2}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_one_accent_in_a_short_table_is_read_rightly(tmp_path, encoding):
    words = [
        "Müller",
        "André",
        "µm",
        "Größe",
        "Œdème",
        "São",
        "Peña",
        "Søren",
        "5°",
        "–",
        "€5",
        "l’hôpital",
        "à",
        "Šimon",
    ]
    tables = ["{}", "x,y,z,label\n1,2,3,{}", "date;t1\n2020-01-01;{}/t1.nii\n"]
    texts = [table.format(word) for table in tables for word in words]
    for text in [*texts, "1,2,3\n" * 50_000 + "Müller\n"]:
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        assert read_text(tmp_path / "table.csv") == text


@pytest.mark.parametrize(
    ("read", "content", "cause"),
    [
        (read_json, b'{"a": {"b": 1, "b": 2}}', "'b' appears twice"),
        (read_json, b'{"a": [1, NaN]}', r"a\[1\] is NaN"),
        (read_json, b'{"a": 1e999}', "infinite"),
        (read_json, b'{"a": 1,\n}', "not valid JSON"),
        (read_json, b"[1]", "one JSON object"),
        (read_toml, b"a = 1\na = 2", "line 2"),
        (read_toml, b"a = nan", "a is NaN"),
        (read_toml, b"a = 1\n# \x81\x8d", "not text in a known encoding"),
        (read_toml, bytes(range(256)), "not text in a known encoding"),
    ],
)
def test_faults_name_the_file_and_the_cause(tmp_path, read, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=f"file.*{cause}"):
        read(tmp_path / "file")


def test_writing_takes_numpy_and_keeps_the_old_file_on_nan(tmp_path):
    path = tmp_path / "a.json"
    write_json(path, {"a": np.arange(2), "b": np.float32(0.5), "c": tmp_path})
    with pytest.raises(SolverError, match="metrics.dice"):
        write_json(path, {"metrics": {"dice": np.float32("nan")}})
    assert read_json(path) == {"a": [0, 1], "b": 0.5, "c": str(tmp_path)}
