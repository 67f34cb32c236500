"""The command line: a thin layer over the public functions.

Each command is a module here with `add_arguments(parser)` and `run(arguments)`. It imports its
workflow inside `run`, so that help and mistakes in the flags are answered at once.
"""

import argparse
import gc
import sys
from collections.abc import Sequence
from importlib import import_module

from fem_sibia import runtime
from fem_sibia.cli import console
from fem_sibia.cli.arguments import Parser, add_general
from fem_sibia.cli.failures import Supervisor
from fem_sibia.runtime.journal import keeping_journal
from fem_sibia.runtime.version import VERSION

COMMANDS = {
    "demo": "run everything on a synthetic patient, with no download",
    "plan": "go from a scan and its segmentation to a margin, meshes and a report",
    "cohort": "run plan on each patient of a folder",
    "couple": "find a tumor's seed in an atlas, and the map from atlas to patient",
    "fit": "find a tumor's seed in the patient's own anatomy",
    "grow": "simulate a tumor from the parameters that couple or fit found",
    "register": "register two scans of a brain",
    "warp": "resample an image through the map of a run",
    "transfer": "move a mesh through the map of a run",
    "margin": "compute an invasion margin along the brain's fibres or tissues",
}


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
    for name, summary in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        subparser = commands.add_parser(name, help=summary, description=description)
        if name == command:
            import_module(f"{__name__}.{name}").add_arguments(subparser)
            add_general(subparser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    with Supervisor() as supervisor:
        with console.only_on_root(supervisor.rank):
            command = next((word for word in words if word in COMMANDS), None)
            arguments = build_parser(command).parse_args(words)
        supervisor.verbose = arguments.verbose
        runtime.use_threads(arguments.threads)
        runtime.tune_allocation()
        with (
            console.reporting(supervisor.rank, quiet=arguments.quiet, verbose=arguments.verbose),
            keeping_journal(["fem-sibia", *words]),
        ):
            console.summarise(import_module(f"{__name__}.{arguments.command}").run(arguments))
    if argv is None:
        gc.freeze()  # the process is about to end, and collecting its libraries takes a while
    return supervisor.status
