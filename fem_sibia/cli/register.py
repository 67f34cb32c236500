"""`fem-sibia register`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fem_sibia.cli.arguments import add_output, add_settings, settings_from
from fem_sibia.settings.register import RegisterSettings


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("moving", type=Path, metavar="MOVING", help="the scan to move")
    parser.add_argument("fixed", type=Path, metavar="FIXED", help="the scan to match")
    for side in ("moving", "fixed"):
        parser.add_argument(
            f"--{side}-lesion", type=Path, metavar="MASK", help=f"what to ignore in {side.upper()}"
        )
    add_output(parser, resume=True)
    add_settings(parser, RegisterSettings, "strip", "rigid", "resolution")


def run(arguments: Namespace) -> object:
    settings = settings_from(arguments, RegisterSettings)
    from fem_sibia.workflows.register import register

    return register(
        arguments.moving,
        arguments.fixed,
        arguments.out,
        moving_lesion=arguments.moving_lesion,
        fixed_lesion=arguments.fixed_lesion,
        settings=settings,
        force=arguments.force,
        resume=arguments.resume,
    )
