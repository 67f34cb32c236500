"""Move a mesh through the map of a finished run."""

import hashlib
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError, SolverError
from fem_sibia.image import Image, transform
from fem_sibia.io.files import PathLike, check_output
from fem_sibia.io.images import read_image
from fem_sibia.io.meshes import output_format, read_mesh, write_mesh
from fem_sibia.io.runs import Run, open_run
from fem_sibia.meshing import quality
from fem_sibia.meshing.mesh import Frame, Mesh
from fem_sibia.meshing.motion import carry, field_map
from fem_sibia.meshing.placement import Brain
from fem_sibia.ranks import on_root

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

logger = logging.getLogger(__name__)

_FRAMES: dict[Frame, str] = {"scanner": "scanner RAS", "tkr": "FreeSurfer's surface RAS"}
_TEMPLATE = "template:"
_ROLES = {"moving": ("moving", "atlas"), "fixed": ("fixed", "patient", "t1")}
"""The inputs of a run that show the brain of each space."""


@dataclass(frozen=True)
class TransferResult:
    files: list[Path]
    """The mesh, and then the files that belong beside it."""
    metrics: dict[str, float]
    """Quality and volume `_before` the map, as `_mapped`, and `_after` smoothing and repair."""


def transfer(
    run: PathLike,
    mesh: PathLike,
    out: PathLike,
    *,
    frame: Frame | None = None,
    output_frame: Frame | None = None,
    inverse: bool = False,
    smooth: bool = False,
    min_quality: float = 0.15,
    allow_outside: bool = False,
    force: bool = False,
    comm: "Comm | None" = None,
) -> TransferResult:
    """Carry a volume mesh or a surface from the moving space of `run` to its fixed space.

    `run` is the folder that `register` or `couple` wrote; in `couple` the atlas is moving.
    `mesh` is a file, or "template:ventricles" or "template:hemisphere" of the default atlas.
    `inverse` goes from fixed to moving. `frame` is that of the mesh: "scanner", or "tkr" for the
    surface RAS of the source image; by default what the file says, or else "scanner". The result
    is in the same kind of frame of the target image, or in `output_frame`.

    Cells that the map inverts, or degrades to a radius ratio below `min_quality`, are repaired. If
    an inverted one remains, nothing is written. `smooth` smooths surfaces at constant volume.
    """
    for name, value in (("frame", frame), ("output_frame", output_frame)):
        if value is not None and value not in _FRAMES:
            raise InputError(f"{name} cannot be {value!r}; choose scanner or tkr")
    if not 0 <= min_quality <= 0.5:
        raise InputError(f"min_quality must be between 0 and 0.5, not {min_quality}")
    source, target = ("fixed", "moving") if inverse else ("moving", "fixed")

    def work() -> TransferResult:
        finished, path = open_run(run), _mesh_file(mesh)
        grid = finished.grid(target)
        _check_output(finished, Path(out), force)
        original = read_mesh(path)
        given = _frame(original, path, frame)
        if smooth and not len(quality.surfaces(original)[0]):
            raise InputError(f"{path}: only tetrahedra and surfaces can be smoothed; omit --smooth")
        frames = _frames(finished, source, original.surface_to_scanner)
        if not allow_outside:
            certain = frame is not None or original.frame is not None
            _check_placement(original, path, finished, source, frames, given, certain)

        # Points travel against images: by the field that lies on their own side's grid.
        move = field_map(finished.warp() if inverse else finished.inverse_warp())
        placed = replace(original, points=transform(frames[given], original.points))
        carried = carry(placed, move, min_quality=min_quality, smooth=smooth)
        _report(path, carried.metrics)

        wanted = output_frame or given
        points = transform(np.linalg.inv(_frames(finished, target)[wanted]), carried.points)
        moved = replace(original, points=points, frame=wanted, surface_to_scanner=None)
        files = write_mesh(out, moved, grid=grid, force=force)
        logger.info("the result is in %s of the %s image", _FRAMES[wanted], target)
        return TransferResult(files, carried.metrics)

    return on_root(comm, work)


def _mesh_file(mesh: PathLike) -> Path:
    if str(mesh).startswith(_TEMPLATE):
        from fem_sibia.meshes import template

        return template(str(mesh).removeprefix(_TEMPLATE))
    return Path(mesh)


def _check_output(run: Run, out: Path, force: bool) -> None:
    output_format(out)
    if out.resolve() in [run.folder.resolve() / name for name in run.files]:
        raise InputError(f"{out} is one of the run's own files; choose another name")
    check_output(out, force=force)


def _frame(mesh: Mesh, path: Path, given: Frame | None) -> Frame:
    # Other programs write scanner coordinates into FreeSurfer's format without marking them.
    if given == "tkr" and mesh.frame == "scanner":
        raise InputError(
            f"{path} says that it is in scanner RAS already; omit --frame, and give "
            "--output-frame tkr for a result in surface RAS"
        )
    if given == "scanner" and mesh.frame == "tkr":
        logger.warning("%s says that it is in surface RAS; reading it as scanner RAS", path)
    return given or mesh.frame or "scanner"


def _frames(run: Run, space: str, own: NDArray | None = None) -> dict[Frame, NDArray]:
    """The matrices to scanner RAS. A surface knows best which image it was made from."""
    surface = np.array(run.spaces[space]["surface_to_scanner"], float) if own is None else own
    return {"scanner": np.eye(4), "tkr": surface}


def _check_placement(
    mesh: Mesh,
    path: Path,
    run: Run,
    space: str,
    frames: dict[Frame, NDArray],
    given: Frame,
    certain: bool,
) -> None:
    """Refuse a mesh that is evidently in the other frame, or in neither."""
    other: Frame = "tkr" if given == "scanner" else "scanner"
    brain, triangles = Brain(_brain_images(run, space)), quality.surfaces(mesh)[0]
    here, there = (
        brain.place(transform(frames[f], mesh.points), triangles) for f in (given, other)
    )
    outside = f"in {_FRAMES[given]}, {here.outside:.0%} of it lies outside the {space} brain"
    if here.outside > 0.03 and there.outside < here.outside / 4 and not here.sharper_than(there):
        raise InputError(
            f"{path}: {outside}, and in {_FRAMES[other]} {there.outside:.0%}; give --frame {other}"
        )
    if here.outside > 0.5:
        switch = "add" if space == "moving" else "omit"
        raise InputError(
            f"{path}: {outside}, and with --frame {other} {there.outside:.0%}; give a mesh of "
            f"that image in millimetres, {switch} --inverse if it is of the other image, or give "
            "--allow-outside if it is meant to reach beyond the brain"
        )
    if there.sharper_than(here) and there.outside <= here.outside + 0.01:
        doubt = (
            f"{path}: its surface follows the edges of the {space} image in {_FRAMES[other]}, and "
            f"not in {_FRAMES[given]}; give --frame {other}"
        )
        if not certain:
            raise InputError(f"{doubt}, or --frame {given} to insist")
        logger.warning(doubt)
    elif here.outside > 0.1:
        logger.warning("%s: %s, where the map is only a guess", path, outside)


def _brain_images(run: Run, space: str) -> list[Image]:
    """The run's inputs in a space, if they are still there; else the next best thing."""
    inputs = run.record.get("inputs", {})
    files = {
        Path(file["path"]): file["sha256"]
        for role in _ROLES[space]
        for file in inputs.get(role, [])
    }
    try:
        if files and all(hashlib.sha256(p.read_bytes()).hexdigest() == files[p] for p in files):
            return [read_image(path) for path in files]
    except (OSError, InputError) as error:
        logger.debug("the run's inputs cannot be read: %s", error)
    grid = run.grid(space)
    if (warped := run.folder / "warped.nii.gz").is_file():
        image = read_image(warped)
        if space == "fixed":
            return [image]
        return [Image(image.sample(grid.points() + run.inverse_warp().data), grid.affine)]
    logger.info("the run's %s image is gone; checking the mesh against its grid alone", space)
    return [Image(np.ones(grid.shape, np.float32), grid.affine)]


def _report(path: Path, metrics: dict[str, float]) -> None:
    """Print the quality at each stage, and refuse a mesh that is still inverted."""
    if metrics["flat_cells_before"] == metrics["cells"]:
        raise InputError(f"{path}: all of its cells are flat; check how it was exported")
    if flat := metrics["flat_cells_before"]:
        logger.warning("%s: %d cells are flat already, and are not repaired", path, flat)
    logger.info("%d vertices, %d cells", metrics["vertices"], metrics["cells"])
    logger.info("%-16s%10s%10s%10s", "", "before", "mapped", "after")
    for row in ("inverted_cells", "quality_min", "quality_p1", "quality_median", "volume_ml"):
        if f"{row}_after" in metrics:
            values = (metrics.get(f"{row}_{stage}", 0) for stage in ("before", "mapped", "after"))
            logger.info("%-16s%10.4g%10.4g%10.4g", row, *values)
    if "smoothing_mm_mean" in metrics:
        logger.info(
            "smoothing moved the surface by %.2f mm on average", metrics["smoothing_mm_mean"]
        )
    logger.info(
        "repair moved %d vertices, by %.3f mm on average and %.2f mm at most",
        *(metrics[name] for name in ("repaired_vertices", "repair_mm_mean", "repair_mm_max")),
    )
    if inverted := metrics["inverted_cells_after"]:
        raise SolverError(
            f"{path}: {inverted} cells are inverted by the map and could not be repaired, so "
            "nothing was written; register with more regularisation, or use a finer mesh"
        )
