"""The arguments and flags of each release, which every later one has to keep.

`interface.json` lists them. Add to it with each release, and never take from it.
"""

import inspect
import json
from pathlib import Path

import pytest

import fem_sibia
from fem_sibia.cli import build_parser

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())


@pytest.mark.parametrize("name", RELEASED["python"])
def test_released_calls_still_bind(name):
    released, value = RELEASED["python"][name], getattr(fem_sibia, name)
    if released is None:
        assert issubclass(value, fem_sibia.SibiaError)
        return
    signature = inspect.signature(value)
    assert list(signature.parameters)[: len(released["positional"])] == released["positional"]
    signature.bind(*released["positional"], **dict.fromkeys(released["keywords"]))
    signature.bind(**dict.fromkeys(released["required"]))


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_are_still_offered(command, capsys):
    with pytest.raises(SystemExit):
        build_parser(command).parse_args([command, "--help"])
    offered = capsys.readouterr().out.replace(",", " ").split()
    assert set(RELEASED["flags"][command]) <= set(offered)
