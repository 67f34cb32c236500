"""`fem-sibia grow`."""

from argparse import ArgumentParser, Namespace

from fem_sibia.cli.arguments import add_output, add_settings, named_path, settings_from
from fem_sibia.settings.grow import GrowSettings


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "parameters",
        type=named_path,
        metavar="PARAMETERS.json",
        help="from couple or fit, or your own",
    )
    parser.add_argument(
        "--atlas",
        type=named_path,
        help="brain to grow in, or template:mni152 (default: the file's)",
    )
    parser.add_argument(
        "--tensor", type=named_path, metavar="FILE", help="diffusion tensors in the atlas's space"
    )
    add_output(parser)
    add_settings(parser, GrowSettings, "until", "resolution")


def run(arguments: Namespace) -> object:
    settings = settings_from(arguments, GrowSettings)
    from fem_sibia.workflows.tumor.grow import grow

    return grow(
        arguments.parameters,
        arguments.out,
        atlas=arguments.atlas,
        tensor=arguments.tensor,
        settings=settings,
        force=arguments.force,
    )
