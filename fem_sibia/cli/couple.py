"""`fem-sibia couple`."""

from argparse import ArgumentParser, Namespace

from fem_sibia.cli.arguments import add_output, add_settings, named_path, settings_from
from fem_sibia.cli.fit import EVERYDAY, add_patient
from fem_sibia.settings.couple import DEFAULT_ATLAS, CoupleSettings


def add_arguments(parser: ArgumentParser) -> None:
    add_patient(parser)
    parser.add_argument(
        "--atlas",
        action="append",
        type=named_path,
        help="folder of gm, wm and csf images, or one label image; repeat it for several "
        f"(default: those of a result.json given as --settings, or else {DEFAULT_ATLAS})",
    )
    add_output(parser, resume=True)
    add_settings(parser, CoupleSettings, *EVERYDAY, "mass_effect")


def run(arguments: Namespace) -> object:
    settings = settings_from(arguments, CoupleSettings)
    from fem_sibia.io.runs.settings import recorded_atlases
    from fem_sibia.workflows.tumor.couple import couple

    atlases = arguments.atlas
    if not atlases and arguments.settings:
        atlases = recorded_atlases(arguments.settings)
    return couple(
        arguments.patient,
        arguments.out,
        atlas=atlases,
        t1=arguments.t1,
        seg=arguments.seg,
        tensor=arguments.tensor,
        settings=settings,
        force=arguments.force,
        resume=arguments.resume,
    )
