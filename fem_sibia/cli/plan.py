"""`fem-sibia plan`."""

from argparse import ArgumentParser, Namespace

from fem_sibia.cli.arguments import add_output, add_settings, named_path, settings_from
from fem_sibia.settings.plan import PlanSettings


def add_choices(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--fibre-atlas", type=named_path, metavar="FILE", help="diffusion tensors in MNI152 space"
    )
    add_settings(parser, PlanSettings, "roi", "scheme", "labels", "margin_mm", "resolution")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "scan",
        type=named_path,
        metavar="SCAN",
        help="an image or a DICOM folder: a T1, with its skull or not, or a stripped T2 or FLAIR",
    )
    parser.add_argument(
        "--seg", type=named_path, required=True, help="its tumor: labels, RTSTRUCT or DICOM SEG"
    )
    add_output(parser, resume=True)
    add_choices(parser)


def run(arguments: Namespace) -> object:
    settings = settings_from(arguments, PlanSettings)
    from fem_sibia.workflows.plan.command import plan

    given = {name: getattr(arguments, name) for name in ("seg", "fibre_atlas", "force", "resume")}
    return plan(arguments.scan, arguments.out, settings=settings, **given)
