"""The arguments that commands share, and flags made from a settings class."""

import argparse
import re
from pathlib import Path
from typing import Any, NoReturn

from fem_sibia.errors import InputError
from fem_sibia.settings.base import Option, Settings, suggestion

_PREFIX = "setting:"


class UsageError(InputError):
    """The command line itself is wrong."""


class _Formatter(argparse.HelpFormatter):
    def add_usage(self, usage: Any, actions: Any, groups: Any, prefix: Any = None) -> None:
        """With only what is required: forty flags in brackets would hide it."""
        needed = [action for action in actions if action.required or not action.option_strings]
        rest = argparse.Action([], "options", nargs="?", metavar="options")
        super().add_usage(usage, [*needed, rest] if prefix is None else needed, groups, prefix)


class _Store(argparse.Action):
    """Keeps every value of a repeated flag that takes several, and refuses to drop any other's."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        if self in parser.given:
            earlier = getattr(namespace, self.dest)
            if self.nargs == "+":
                values = [*earlier, *values]
            elif values != earlier:
                raise argparse.ArgumentError(
                    self, f"it takes one value, but was given '{earlier}' and '{values}'; keep one"
                )
        parser.given.add(self)
        setattr(namespace, self.dest, values)


class _Switch(argparse.BooleanOptionalAction):
    """A setting that is on or off, and cannot be given as both."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: Any = None) -> None:
        earlier = getattr(namespace, self.dest, None)
        super().__call__(parser, namespace, values, flag)
        if earlier not in (None, getattr(namespace, self.dest)):
            raise argparse.ArgumentError(self, "both were given; keep one")


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes no abbreviations, which a new flag could break."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False, formatter_class=_Formatter)
        self.register("action", None, _Store)
        # Python 3.12 takes only a lone number for a value, and -10,20,30 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        self.given: set[argparse.Action] = set()
        arguments, extra = super().parse_known_args(args, namespace)
        if extra and extra[0].startswith("--"):
            flag = extra[0].split("=")[0]
            hint = suggestion(flag, self._option_string_actions)
            self.error(f"unknown option {flag}" + (f"; {hint}" if hint.endswith("?") else ""))
        if extra:
            self.error(f"unexpected argument '{extra[0]}'")
        return arguments, extra

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def add_general(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("general", argument_default=argparse.SUPPRESS)
    group.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    group.add_argument("-v", "--verbose", action="store_true", help="print details and tracebacks")
    group.add_argument(
        "--threads", type=_count, metavar="N", help="threads a rank (default: its share of cores)"
    )


def add_output(
    parser: argparse.ArgumentParser, *, file: bool = False, resume: bool = False
) -> None:
    """Add `-o` (as `arguments.out`) and `--force`, and `--resume` for a solver that checkpoints."""
    name, kind = ("FILE", "file to write") if file else ("OUT", "folder for the results")
    parser.add_argument("-o", "--out", type=named_path, required=True, metavar=name, help=kind)
    parser.add_argument("--force", action="store_true", help=f"replace an earlier {name}")
    if resume:
        parser.add_argument("--resume", action="store_true", help="continue an interrupted run")


def add_settings(parser: argparse.ArgumentParser, cls: type[Settings], *everyday: str) -> None:
    """Add `--settings FILE` and a flag for each setting; `settings_from` collects them."""
    first, rest = (parser.add_argument_group(f"{x} settings") for x in ("everyday", "further"))
    rest.add_argument(
        "--settings",
        type=named_path,
        metavar="FILE",
        help="TOML file of settings, or an earlier result.json; flags override it",
    )
    for name in dict.fromkeys([*everyday, *cls.options()]):
        option, group = cls.options()[name], first if name in everyday else rest
        details: dict[str, Any] = {"action": _Switch}
        if option.kind is not bool:
            names = {int: "N", float: "X", str: "TEXT"}
            details = {
                "nargs": "+" if option.many else None,
                "metavar": "|".join(map(str, option.choices)) or names[option.kind],
            }
        group.add_argument(
            "--" + name.replace("_", "-"),
            dest=_PREFIX + name,
            default=argparse.SUPPRESS,
            help=_help(option).replace("%", "%%"),
            **details,
        )


def settings_from[S: Settings](arguments: argparse.Namespace, cls: type[S]) -> S:
    """The defaults, overridden by the settings file, overridden by the flags."""
    from fem_sibia.io.runs.settings import read_settings

    values, own = {}, model_file(arguments) is not None
    if arguments.settings:
        values = read_settings(arguments.settings, cls, arguments.command, has_forms=own)
    for name, option in cls.options().items():
        if hasattr(arguments, _PREFIX + name):
            values[name] = _parse(option, getattr(arguments, _PREFIX + name))
    if own:
        del values["model"]
    return cls(**values)


def model_file(arguments: argparse.Namespace) -> Path | None:
    """The Python file that `--model` names, if it names one."""
    word = getattr(arguments, _PREFIX + "model", "")
    return Path(word) if word.lower().endswith(".py") else None


def _parse(option: Option, given: Any) -> Any:
    """A flag's words as values; a word that is no number is left for the setting to judge."""
    if option.kind in (bool, str):
        return given

    def number(word: str) -> Any:
        try:
            return int(word) if re.fullmatch(r"[+-]?\d+", word) else float(word)
        except ValueError:
            return word

    if option.many:
        return [number(item) for word in given for item in word.split(",") if item]
    return number(given)


def _help(option: Option) -> str:
    if option.default is None or option.default == ():
        return option.help
    values = option.default if option.many else [option.default]
    if option.kind is bool:
        values = ["on" if option.default else "off"]
    shown = " ".join(f"{v:g}" if isinstance(v, float) else str(v) for v in values)
    return f"{option.help} (default: {shown})"


def _count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 1024:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 to 1024, not '{text}'")
    return int(text)


def named_path(text: str) -> Path:
    """The type of an argument that is a file or a folder."""
    if not text:  # an unset shell variable, which Path would take for the current folder
        raise argparse.ArgumentTypeError("the name is empty")
    return Path(text)
