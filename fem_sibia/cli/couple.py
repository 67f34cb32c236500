"""`fem-sibia couple`."""

from argparse import ArgumentParser, Namespace

from fem_sibia.cli.arguments import add_output, add_settings, settings_from
from fem_sibia.cli.fit import add_patient
from fem_sibia.settings.couple import CoupleSettings

_DEFAULT_ATLAS = "template:mni152"


def add_arguments(parser: ArgumentParser) -> None:
    add_patient(parser)
    parser.add_argument(
        "--atlas",
        action="append",
        help="folder of gm, wm and csf images, or one label image; repeat it for several "
        f"(default: {_DEFAULT_ATLAS})",
    )
    add_output(parser, resume=True)
    add_settings(parser, CoupleSettings)


def run(arguments: Namespace) -> object:
    settings = settings_from(arguments, CoupleSettings)
    from fem_sibia.workflows.couple import couple

    names = arguments.atlas or [_DEFAULT_ATLAS]
    return couple(
        arguments.patient,
        arguments.out,
        atlas=[None if name == _DEFAULT_ATLAS else name for name in names],
        t1=arguments.t1,
        seg=arguments.seg,
        tensor=arguments.tensor,
        settings=settings,
        force=arguments.force,
        resume=arguments.resume,
    )
