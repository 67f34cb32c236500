"""`fem-sibia warp`.

A command with settings also calls `add_settings(parser, ItsSettings)` in `add_arguments`, and
passes `settings=settings_from(arguments, ItsSettings)` in `run`.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fem_sibia.cli.arguments import add_output, named_path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=named_path, metavar="RUN", help="the OUT of register or couple")
    parser.add_argument(
        "image", type=named_path, metavar="IMAGE", help="3D or 4D image in the moving (atlas) space"
    )
    parser.add_argument(
        "--labels", action="store_true", help="take the nearest voxel, and write integers"
    )
    parser.add_argument(
        "--inverse", action="store_true", help="go from the fixed (patient) space to the moving"
    )
    add_output(parser, file=True)


def run(arguments: Namespace) -> Path:
    from fem_sibia.workflows.warp import warp

    return warp(
        arguments.run,
        arguments.image,
        arguments.out,
        labels=arguments.labels,
        inverse=arguments.inverse,
        force=arguments.force,
    )
