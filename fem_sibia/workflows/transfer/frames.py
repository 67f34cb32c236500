"""The frames in which `transfer` reads a mesh and writes the result."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.image import Grid
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.volumes import is_conformed, read_grid, surface_to_scanner
from fem_sibia.io.runs.folder import Run
from fem_sibia.meshing.mesh import Frame, Mesh

logger = logging.getLogger(__name__)

FRAMES: dict[Frame, str] = {"scanner": "scanner RAS", "tkr": "FreeSurfer's surface RAS"}
NAME_THE_VOLUME = "name the subject's own FreeSurfer volume, such as mri/orig.mgz, with"


@dataclass(frozen=True, eq=False)
class Side:
    """The frame of a mesh in one space of a run."""

    space: str
    frame: Frame
    grid: Grid
    """That of the image whose surface RAS is meant."""
    surface_to_scanner: NDArray
    trusted: bool
    """Whether that surface RAS is known to be FreeSurfer's."""

    def to_scanner(self, frame: Frame | None = None) -> NDArray:
        return self.surface_to_scanner if (frame or self.frame) == "tkr" else np.eye(4)


def input_side(
    run: Run, space: str, mesh: Mesh, path: Path, frame: Frame | None, reference: PathLike | None
) -> Side:
    """The frame that the user names, or else the one that the file does."""
    if reference is not None and frame == "scanner":
        raise InputError("--reference defines a surface RAS, so it cannot go with --frame scanner")
    given = "tkr" if reference is not None else frame
    # Other programs write scanner coordinates into FreeSurfer's format without marking them.
    if given == "tkr" and mesh.frame == "scanner":
        raise InputError(
            f"{path} says that it is in scanner RAS already; omit --frame and --reference, and "
            "give --output-frame tkr for a result in surface RAS"
        )
    if given == "scanner" and mesh.frame == "tkr":
        logger.warning("%s says that it is in surface RAS; reading it as scanner RAS", path)
    given = given or mesh.frame or "scanner"
    if reference is None and mesh.surface_to_scanner is not None:
        # A surface knows which image it was made from.
        return Side(space, given, run.grid(space), mesh.surface_to_scanner, trusted=True)
    return _side(run, space, given, reference, "--reference")


def output_side(
    run: Run, space: str, source: Side, frame: Frame | None, reference: PathLike | None
) -> Side:
    """By default the mesh's kind of frame, if the target has a surface RAS worth the name."""
    if reference is not None and frame == "scanner":
        raise InputError(
            "--output-reference defines a surface RAS, so it cannot go with --output-frame scanner"
        )
    wanted = "tkr" if reference is not None else frame
    if wanted is None and source.frame == "tkr" and not is_conformed(run.grid(space)):
        logger.warning(
            "the result is in scanner RAS, as the %s image is not conformed; for surface RAS, %s",
            *(space, f"{NAME_THE_VOLUME} --output-reference"),
        )
        wanted = "scanner"
    return _side(run, space, wanted or source.frame, reference, "--output-reference")


def _side(run: Run, space: str, frame: Frame, reference: PathLike | None, flag: str) -> Side:
    grid = run.grid(space) if reference is None else read_grid(reference)
    side = Side(space, frame, grid, surface_to_scanner(grid), is_conformed(grid))
    if frame == "tkr" and not side.trusted:
        logger.warning(
            "%s is not conformed, so its surface RAS may be centimetres from FreeSurfer's; %s %s",
            *(reference or f"the {space} image", NAME_THE_VOLUME, flag),
        )
    return side
