"""The command line: a thin layer over the public functions.

Nothing numerical is loaded before a function is called, so that help and mistakes in the flags are
answered at once.
"""

import argparse
import gc
import sys
from collections.abc import Sequence
from typing import Any

from fem_sibia.cli import console
from fem_sibia.cli.arguments import (
    Parser,
    add_general,
    add_output,
    add_settings,
    model_file,
    settings_from,
)
from fem_sibia.cli.commands import COMMANDS, Command
from fem_sibia.cli.failures import Supervisor
from fem_sibia.errors import InputError
from fem_sibia.io.models import read_forms
from fem_sibia.runtime import machine
from fem_sibia.runtime.journal import keeping_journal
from fem_sibia.runtime.version import VERSION
from fem_sibia.workflows.public import function


def build_parser(command: str | None) -> argparse.ArgumentParser:
    """The parser, with the arguments of `command` only."""
    parser = Parser(
        prog="fem-sibia",
        description="Coupled glioma inversion and brain registration with finite elements.",
        epilog="See `fem-sibia COMMAND --help`. Research software, not a medical device.",
    )
    parser.add_argument("--version", action="version", version=f"fem-sibia {VERSION}")
    add_general(parser)
    parser.set_defaults(quiet=False, verbose=False, threads=None)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, own in COMMANDS.items():
        summary = own.summary
        description = f"{summary[0].upper()}{summary[1:]}."
        subparser = commands.add_parser(name, help=summary, description=description)
        if name == command:
            _add_arguments(subparser, own)
    return parser


def _add_arguments(parser: argparse.ArgumentParser, command: Command) -> None:
    groups: dict[str | None, Any] = {None: parser}
    for name, given in command.arguments.items():
        details = dict(given)
        if (title := details.pop("group", None)) not in groups:
            groups[title] = parser.add_argument_group(title)
        groups[title].add_argument(name, **details)
    add_output(parser, file=command.writes_file, resume=command.resumes)
    if command.settings:
        add_settings(parser, command.settings, *command.everyday)
    add_general(parser)


def _run(arguments: argparse.Namespace) -> Any:
    command = COMMANDS[arguments.command]
    names = [name.removeprefix("--").replace("-", "_") for name in command.arguments]
    given = {
        n: getattr(arguments, n) for n in [*names, "out", "force"] + ["resume"] * command.resumes
    }
    if command.settings:
        given["settings"] = settings_from(arguments, command.settings)
    if path := model_file(arguments):
        if arguments.command == "cohort":
            raise InputError("cohort takes only a built-in model; give your file to plan instead")
        given["forms"] = read_forms(path)
    if arguments.command == "couple" and arguments.settings and not arguments.atlas:
        from fem_sibia.io.runs.settings import recorded_atlases

        given["atlas"] = recorded_atlases(arguments.settings)
    result = function(arguments.command)(**given)
    return result.files[0] if hasattr(result, "files") else result


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    with Supervisor() as supervisor:
        with console.only_on_root(supervisor.rank):
            command = next((word for word in words if word in COMMANDS), None)
            arguments = build_parser(command).parse_args(words)
        supervisor.verbose = arguments.verbose
        machine.use_threads(arguments.threads)
        machine.tune_allocation()
        with (
            console.reporting(supervisor.rank, quiet=arguments.quiet, verbose=arguments.verbose),
            keeping_journal(["fem-sibia", *words]),
        ):
            console.summarise(_run(arguments))
    if argv is None:
        gc.freeze()  # the process is about to end, and collecting its libraries takes a while
    return supervisor.status
