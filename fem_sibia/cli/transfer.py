"""`fem-sibia transfer`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from fem_sibia.cli.arguments import add_output, named_path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=named_path, metavar="RUN", help="the OUT of register or couple")
    parser.add_argument(
        "mesh",
        metavar="MESH",
        help="mesh of the moving (atlas) image: .xdmf, .xml, .mesh, .msh, .vtu, .vtk, .stl or a "
        "FreeSurfer surface; or template:ventricles or template:hemisphere for the default atlas",
    )
    parser.add_argument(
        "--frame",
        choices=("scanner", "tkr"),
        help="scanner RAS, or the surface RAS of FreeSurfer and of meshes made from its surfaces "
        "(default: what the file says, or else scanner)",
    )
    parser.add_argument(
        "--output-frame",
        choices=("scanner", "tkr"),
        help="frame of the result; scanner overlays the run's fields (default: as --frame, "
        "but scanner if the target image is not conformed)",
    )
    parser.add_argument(
        "--reference",
        type=named_path,
        metavar="IMAGE",
        help="FreeSurfer's volume, such as mri/orig.mgz, whose surface RAS the mesh is in "
        "(default: the run's own image); implies --frame tkr",
    )
    parser.add_argument(
        "--output-reference",
        type=named_path,
        metavar="IMAGE",
        help="the same for the result; implies --output-frame tkr",
    )
    parser.add_argument(
        "--inverse", action="store_true", help="go from the fixed (patient) space to the moving"
    )
    parser.add_argument(
        "--smooth", action="store_true", help="smooth jagged surfaces, keeping their volumes"
    )
    parser.add_argument(
        "--min-quality",
        type=float,
        default=0.15,
        metavar="X",
        help="repair cells whose radius ratio the map takes below this (default: %(default)s)",
    )
    parser.add_argument(
        "--allow-outside", action="store_true", help="do not check that the mesh is in the brain"
    )
    add_output(parser, file=True)


def run(arguments: Namespace) -> Path:
    from fem_sibia.workflows.transfer.command import transfer

    result = transfer(
        arguments.run,
        arguments.mesh,
        arguments.out,
        frame=arguments.frame,
        output_frame=arguments.output_frame,
        reference=arguments.reference,
        output_reference=arguments.output_reference,
        inverse=arguments.inverse,
        smooth=arguments.smooth,
        min_quality=arguments.min_quality,
        allow_outside=arguments.allow_outside,
        force=arguments.force,
    )
    return result.files[0]
