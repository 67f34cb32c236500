"""`fem-sibia fit`."""

from argparse import ArgumentParser, Namespace

from fem_sibia.cli.arguments import add_output, add_settings, named_path, settings_from
from fem_sibia.settings.fit import FitSettings

EVERYDAY = ("strip", "roi", "scheme", "labels", "estimate", "resolution")


def add_patient(parser: ArgumentParser) -> None:
    parser.add_argument(
        "patient",
        type=named_path,
        nargs="?",
        metavar="PATIENT",
        help="folder of gm, wm, csf and tumor images, a BraTS case folder, or one label image",
    )
    parser.add_argument(
        "--t1", type=named_path, help="in place of PATIENT: a T1, or else a T2 or a FLAIR"
    )
    parser.add_argument("--seg", type=named_path, help="and its tumor segmentation")
    parser.add_argument(
        "--tensor",
        type=named_path,
        metavar="FILE",
        help="diffusion tensors, for anisotropic growth",
    )


def add_arguments(parser: ArgumentParser) -> None:
    add_patient(parser)
    add_output(parser)
    add_settings(parser, FitSettings, *EVERYDAY)


def run(arguments: Namespace) -> object:
    settings = settings_from(arguments, FitSettings)
    from fem_sibia.workflows.tumor.fit import fit

    return fit(
        arguments.patient,
        arguments.out,
        t1=arguments.t1,
        seg=arguments.seg,
        tensor=arguments.tensor,
        settings=settings,
        force=arguments.force,
    )
