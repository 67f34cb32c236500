"""Move a mesh through the map of a finished run."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_sibia.errors import InputError, SolverError
from fem_sibia.imaging.image import transform
from fem_sibia.io.files import PathLike, check_output
from fem_sibia.io.meshes.formats import output_format, read_mesh, write_mesh
from fem_sibia.io.runs.folder import Run, open_run
from fem_sibia.meshing import quality
from fem_sibia.meshing.mesh import Frame
from fem_sibia.meshing.motion import carry, field_map
from fem_sibia.runtime.ranks import on_root
from fem_sibia.workflows.transfer.checks import check_direction, check_placement, check_template
from fem_sibia.workflows.transfer.expected import errors, partners
from fem_sibia.workflows.transfer.frames import FRAMES, input_side, output_side

if TYPE_CHECKING:
    import dolfinx
    from mpi4py.MPI import Comm

logger = logging.getLogger(__name__)

_TEMPLATE = "template:"


@dataclass(frozen=True)
class TransferResult:
    files: list[Path]
    """The mesh, and then the files that belong beside it."""
    metrics: dict[str, float]
    """Quality and volume `_before` the map, as `_mapped`, and `_after` smoothing and repair."""

    def mesh(self, comm: "Comm | None" = None) -> tuple["dolfinx.mesh.Mesh", dict[str, Any]]:
        """The result for DOLFINx, shared among the ranks of `comm`, and its MeshTags by name."""
        from mpi4py import MPI

        from fem_sibia.io.objects import tagged_mesh

        return tagged_mesh(read_mesh(self.files[0]), comm or MPI.COMM_WORLD)


def transfer(
    run: PathLike,
    mesh: PathLike,
    out: PathLike,
    *,
    frame: Frame | None = None,
    output_frame: Frame | None = None,
    reference: PathLike | None = None,
    output_reference: PathLike | None = None,
    expected: PathLike | None = None,
    inverse: bool = False,
    smooth: bool = False,
    min_quality: float = 0.15,
    allow_outside: bool = False,
    force: bool = False,
    comm: "Comm | None" = None,
) -> TransferResult:
    """Carry a mesh, a surface or points from the moving space of `run` to its fixed space.

    `run` is the folder that `register` or `couple` wrote; in `couple` the atlas is moving.
    `mesh` is a file, or "template:ventricles" or "template:hemisphere" of the default atlas.
    `inverse` goes from fixed to moving. `frame` is that of the mesh: "scanner", or "tkr" for the
    surface RAS of the source image; by default what the file says, or else "scanner". The result
    is in the same kind of frame of the target image, or in `output_frame`; by default it is in
    scanner RAS if that image is not conformed. `reference` and `output_reference` name FreeSurfer's
    own volume of either subject, where the run had another file, and imply "tkr".

    Cells that the map inverts, or degrades to a radius ratio below `min_quality`, are repaired. If
    an inverted one remains, nothing is written. `smooth` smooths surfaces at constant volume.
    `allow_outside` turns off the checks that the mesh belongs to the source image.
    Each point's distance from its namesake in `expected` is among the metrics.
    """
    for name, value in (("frame", frame), ("output_frame", output_frame)):
        if value is not None and value not in FRAMES:
            raise InputError(f"{name} cannot be {value!r}; choose scanner or tkr")
    if not 0 <= min_quality <= 0.5:
        raise InputError(f"min_quality must be between 0 and 0.5, not {min_quality}")
    source, target = ("fixed", "moving") if inverse else ("moving", "fixed")

    def work() -> TransferResult:
        finished, path = open_run(run), _mesh_file(mesh)
        finished.grid(target)  # a run without a map is the first thing to say
        _check_output(finished, Path(out), force)
        original = read_mesh(path)
        goals = None if expected is None else read_mesh(expected)
        pairs = partners(original, goals, Path(expected)) if goals and expected else {}
        if is_template := str(mesh).startswith(_TEMPLATE):
            check_template(str(mesh), path, finished, source)
            original = replace(original, frame="scanner")
        given = input_side(finished, source, original, path, frame, reference)
        wanted = output_side(finished, target, given, output_frame, output_reference)
        if smooth and not len(quality.surfaces(original)[0]):
            raise InputError(f"{path}: only tetrahedra and surfaces can be smoothed; omit --smooth")
        if checked := not (allow_outside or is_template):
            check_placement(original, path, finished, given, reference is not None)
        if names := [x.get("label") or f"point {n + 1}" for n, x in original.unplaced.items()]:
            logger.warning("%s has no position for %s", path, ", ".join(names[:10]))

        # Points travel against images: by the field that lies on their own side's grid.
        move = field_map(finished.warp() if inverse else finished.inverse_warp())
        placed = replace(original, points=transform(given.to_scanner(), original.points))
        if checked:
            check_direction(original, move(placed.points), path, finished, given)
        carried = carry(placed, move, min_quality=min_quality, smooth=smooth)
        metrics = carried.metrics
        if original.dimension > 1:
            _report(path, metrics)
        if goals:
            there = transform(wanted.to_scanner(goals.frame), goals.points)
            metrics |= errors(carried.points, there, pairs)

        points = transform(np.linalg.inv(wanted.to_scanner()), carried.points)
        moved = replace(original, points=points, frame=wanted.frame, surface_to_scanner=None)
        if np.linalg.det(given.to_scanner() @ wanted.to_scanner()) < 0:
            logger.warning(
                "the result's frame is a mirror image of the mesh's, so the vertices within each "
                "cell were reordered to keep its orientation"
            )
            moved = replace(moved, blocks=[block.reversed() for block in moved.blocks])
        files = write_mesh(out, moved, grid=wanted.grid, force=force)
        logger.info("the result is in %s of the %s image", FRAMES[wanted.frame], target)
        return TransferResult(files, metrics)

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
