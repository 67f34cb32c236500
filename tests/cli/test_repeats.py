"""No value of a flag that is given twice is dropped."""

import pytest

from fem_sibia.cli import build_parser
from fem_sibia.cli.arguments import UsageError, settings_from
from fem_sibia.cli.commands import COMMANDS
from fem_sibia.settings.evaluate import EvaluateSettings


def test_the_names_of_a_repeated_flag_add_up():
    words = "evaluate plan --recurrence r -o out --recurrence-roi=a --recurrence-roi b c"
    arguments = build_parser("evaluate").parse_args(words.split())
    assert settings_from(arguments, EvaluateSettings).recurrence_roi == ("a", "b", "c")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_keeps_both_values_or_refuses_them(command):
    parser = build_parser(command)._subparsers._group_actions[0].choices[command]
    flags = [x for x in parser._actions if x.option_strings]
    for action in parser._actions:
        action.required = False
    for action in flags:
        first, second = action.choices or ("1", "2")
        flag = action.option_strings[0]
        if action.nargs == 0 and action.option_strings[-1].startswith("--no-"):
            with pytest.raises(UsageError, match="both were given"):
                parser.parse_args(action.option_strings)
        elif action.nargs == "+" or flag == "--atlas" and command == "couple":
            values = getattr(parser.parse_args([flag, first, flag, second]), action.dest)
            assert list(map(str, values)) == [first, second]
        elif action.nargs != 0:
            parser.parse_args([flag, first, flag, first])
            with pytest.raises(UsageError, match=f"{flag}.*takes one value"):
                parser.parse_args([flag, first, flag, second])
