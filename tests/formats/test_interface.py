"""The arguments and flags of each release, which every later one has to keep.

`interface.json` lists them, with the demos' flags and the methods that are meant for callers.
Add to it with each release, and never take from it.
"""

import argparse
import inspect
import json
import runpy
from operator import attrgetter
from pathlib import Path
from unittest.mock import patch

import pytest

import fem_sibia
from fem_sibia.cli import build_parser

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())
CALLS = RELEASED["python"] | RELEASED["methods"]
DEMOS = Path(__file__).parents[2] / "demos"


@pytest.mark.parametrize("name", CALLS)
def test_released_calls_still_bind(name):
    released, value = CALLS[name], attrgetter(name)(fem_sibia)
    if released is None:
        assert issubclass(value, fem_sibia.SibiaError)
        return
    signature = inspect.signature(value)
    assert list(signature.parameters)[: len(released["positional"])] == released["positional"]
    signature.bind(*released["positional"], **dict.fromkeys(released["keywords"]))
    signature.bind(**dict.fromkeys(released["required"]))


def assert_offered(parser, name, released):
    offered = {word: x for x in parser._actions for word in x.option_strings or [x.dest]}
    assert set(released) <= set(offered)
    positional = [word for word in released if not word.startswith("-")]
    assert [word for word in offered if not word.startswith("-")][: len(positional)] == positional
    for word in released:
        if choices := RELEASED["choices"].get(f"{name} {word}"):
            assert set(choices) <= set(map(str, offered[word].choices))


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_are_still_offered(command):
    (commands,) = (x.choices for x in build_parser(command)._actions if x.dest == "command")
    assert_offered(commands[command], command, RELEASED["flags"][command])


@pytest.mark.parametrize("demo", RELEASED["demos"])
def test_the_demos_released_flags_are_still_offered(demo):
    stop = patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=EOFError)
    with stop as parse, pytest.raises(EOFError):
        runpy.run_path(str(DEMOS / demo), run_name="__main__")
    assert_offered(parse.call_args.args[0], demo, RELEASED["demos"][demo])


def test_released_values_of_the_settings_are_still_accepted():
    for name, values in RELEASED["settings"].items():
        owner, setting = name.split(".")
        assert set(values) <= set(getattr(fem_sibia, owner).options()[setting].choices), name
