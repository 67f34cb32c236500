"""`fem-sibia grow`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fem_sibia.cli.arguments import add_output, add_settings, settings_from
from fem_sibia.settings.grow import GrowSettings


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "parameters", type=Path, metavar="PARAMETERS.json", help="from couple or fit, or your own"
    )
    parser.add_argument("--atlas", type=Path, help="brain to grow in (default: the file's)")
    parser.add_argument(
        "--tensor", type=Path, metavar="FILE", help="diffusion tensors in the atlas's space"
    )
    add_output(parser)
    add_settings(parser, GrowSettings)


def run(arguments: Namespace) -> object:
    settings = settings_from(arguments, GrowSettings)
    from fem_sibia.workflows.grow import grow

    return grow(
        arguments.parameters,
        arguments.out,
        atlas=arguments.atlas,
        tensor=arguments.tensor,
        settings=settings,
        force=arguments.force,
    )
