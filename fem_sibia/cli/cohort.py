"""`fem-sibia cohort`."""

from argparse import ArgumentParser, Namespace

from fem_sibia.cli.arguments import add_output, named_path, settings_from
from fem_sibia.cli.plan import add_choices
from fem_sibia.settings.plan import PlanSettings


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        type=named_path,
        metavar="FOLDER",
        help="patients as in BraTS or BIDS, or as DICOM",
    )
    add_output(parser)
    add_choices(parser)


def run(arguments: Namespace) -> object:
    settings = settings_from(arguments, PlanSettings)
    from fem_sibia.workflows.plan.cohort import cohort

    given = {name: getattr(arguments, name) for name in ("fibre_atlas", "force")}
    return cohort(arguments.folder, arguments.out, settings=settings, **given)
