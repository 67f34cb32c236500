"""`fem-sibia margin`."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from fem_sibia.cli.arguments import add_output, add_settings, named_path, settings_from
from fem_sibia.settings.margin import MarginSettings

if TYPE_CHECKING:
    from fem_sibia.io.runs.folder import Result

_FILES = {
    "metric (one of --t1, --tensor, --dwi and --tissues)": {
        "t1": "a scan to register the atlas with, or the OUT of couple; needs no DTI",
        "fibre_atlas": "with --t1: tensors in MNI152 space; needs --tensor-format",
        "tensor": "diffusion tensors; needs --tensor-format",
        "dwi": "diffusion-weighted scan to fit tensors to",
        "bval": "its b-values (default: the .bval beside it)",
        "bvec": "its directions, in FSL's frame (default: the .bvec beside it)",
        "tissues": "folder of gm, wm and csf maps, or a label image, for an isotropic metric",
    },
    "barriers": {
        "mask": "the brain (default: where the tensor is valid)",
        "barrier": "masks or label images of ventricles, falx and tentorium",
    },
    "comparisons": {
        "concentration": "simulated tumor, or the OUT of couple or fit, to cut to the same volume",
        "follow_up": "later segmentation, to validate each plan against",
        "follow_up_scan": "its scan, to align with --scan",
        "scan": "the scan at the time of TUMOR; also the background of the report",
    },
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "tumor", type=named_path, metavar="TUMOR", help="mask, probabilities, labels or structures"
    )
    add_output(parser)
    for title, files in _FILES.items():
        group = parser.add_argument_group(title)
        for name, text in files.items():
            many: dict = {"nargs": "+", "action": "extend", "default": []}
            details = many if name == "barrier" else {}
            flag = "--" + name.replace("_", "-")
            group.add_argument(flag, type=named_path, metavar="PATH", help=text, **details)
    add_settings(
        parser, MarginSettings, "margin_mm", "strip", "roi", "scheme", "labels", "tensor_format"
    )


def run(arguments: Namespace) -> "Result":
    from fem_sibia.workflows.margin.command import margin

    return margin(
        arguments.tumor,
        arguments.out,
        **{name: getattr(arguments, name) for files in _FILES.values() for name in files},
        settings=settings_from(arguments, MarginSettings),
        force=arguments.force,
    )
