import tomllib
from pathlib import Path

import fem_sibia

ROOT = Path(__file__).parents[1]
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
FOLDERS = {"fem_sibia": "fem_sibia", **SETUP["package-dir"]}


def test_every_file_of_the_package_is_distributed():
    """An editable install hides a package or a data file that the wheel would lack."""
    found = set()
    for package, folder in FOLDERS.items():
        for file in filter(Path.is_file, (ROOT / folder).rglob("*")):
            if "__pycache__" not in file.parts:
                name = ".".join([package, *file.relative_to(ROOT / folder).parent.parts])
                found.add(name)
                data = SETUP["package-data"]
                assert any(map(file.match, ["*.py", *data["*"], *data.get(name, [])])), file
    assert found == set(SETUP["packages"])


def test_every_export_exists_and_is_documented():
    for name in fem_sibia.__all__:
        assert getattr(fem_sibia, name).__doc__, name
