"""Invasion margins along the brain's fibres (Mosayebi et al.), beside the uniform ones."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.errors import InputError
from fem_sibia.geodesic.distance import geodesic_distance
from fem_sibia.geodesic.plans import (
    ROUNDING,
    jaccard,
    lowest,
    solid,
    solid_ranking,
    uniform_distances,
)
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import padded
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.scans import write_mask
from fem_sibia.io.images.volumes import read_grid
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.runs.result import Result
from fem_sibia.runtime import progress
from fem_sibia.runtime.ranks import on_root
from fem_sibia.settings.margin import MarginSettings
from fem_sibia.workflows.margin import atlas, outputs
from fem_sibia.workflows.margin.files import Files, listed
from fem_sibia.workflows.margin.inputs import (
    Scene,
    read_concentration,
    read_follow_up,
    read_scene,
)

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

logger = logging.getLogger(__name__)

_FIRST_REACH_MM = 8.0
"""Where the search for a uniform margin of a given volume starts."""
_MOST_AT_THE_EDGE = 0.1
"""The share of a margin's surface that may lie on the edge of a grid that just holds the brain.

With 20 mm around 23 real tumors, and each grid cropped to its brain, it is at most 0.03.
"""

type Volumes = dict[str, NDArray]
"""An array on the scene's grid for each plan, by the plan's name."""


def margin(
    tumor: PathLike,
    out: PathLike,
    *,
    t1: PathLike | None = None,
    fibre_atlas: PathLike | None = None,
    tensor: PathLike | None = None,
    dwi: PathLike | None = None,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    tissues: PathLike | None = None,
    mask: PathLike | None = None,
    barrier: PathLike | Sequence[PathLike] | None = None,
    concentration: PathLike | None = None,
    follow_up: PathLike | None = None,
    follow_up_scan: PathLike | None = None,
    scan: PathLike | None = None,
    settings: MarginSettings | None = None,
    force: bool = False,
    comm: "Comm | None" = None,
) -> Result:
    """Write the geodesic distance from `tumor`, and the margin with a uniform margin's volume.

    The metric comes from one of `t1` (a scan, or a run with the default atlas; with a `fibre_atlas`
    or without), `tensor`, `dwi` (with `bval` and `bvec`) and `tissues`. Beside `tensor` or `dwi`,
    `t1` gives only the walls. Paths stay inside `mask` and out of each `barrier`. A simulated
    `concentration` is cut to the same volume.
    Each plan is scored against a `follow_up` segmentation, which is first aligned by way of
    `follow_up_scan` and `scan` if they are given. Under MPI, rank 0 does the work.
    """
    settings = settings or MarginSettings()
    files = Files(
        tumor=tumor,
        t1=t1,
        fibre_atlas=fibre_atlas,
        tensor=tensor,
        dwi=dwi,
        bval=bval,
        bvec=bvec,
        tissues=tissues,
        mask=mask,
        barrier=listed(barrier),
        concentration=concentration,
        follow_up=follow_up,
        follow_up_scan=follow_up_scan,
        scan=scan,
    ).completed(settings)
    settings = settings._completed(files.metric)
    registering = t1 is not None and not atlas.is_run(t1)
    inputs = {role: paths for role, paths in asdict(files).items() if paths}
    if t1 is not None and not registering:
        inputs["t1"] = Path(t1) / "warp.nii.gz"
    with RunFolder(
        out,
        command="margin",
        settings=settings,
        inputs=inputs,
        folders=[atlas.FOLDER] * registering,
        force=force,
        comm=comm,
        disk_bytes=1e8 + 1e8 * registering,
    ) as run:
        registered = t1
        if t1 is not None and registering:
            with progress.part(0, 0.6):
                registered = atlas.register_atlas(run, tumor, t1, settings, comm)
        return run.finish(on_root(comm, lambda: _compute(run, files, settings, registered)))


def _compute(
    run: RunFolder, files: Files, settings: MarginSettings, registered: PathLike | None
) -> dict[str, Any]:
    scene = read_scene(files, settings, registered)
    if settings.strip and scene.scan and files.own_scan and files.own_scan != files.t1:
        write_mask(run.path("brain_mask.nii.gz"), scene.scan, read_grid(files.own_scan))
    tumor = scene.tumor.data
    millilitres = scene.tumor.grid.voxel_volume / 1000
    voxels = 0 if settings.volume_ml is None else round(settings.volume_ml / millilitres)
    if settings.volume_ml is not None and voxels <= tumor.sum():
        raise InputError(
            f"{files.tumor} alone measures {tumor.sum() * millilitres:.4g} mL, and the volume "
            "includes it; raise --volume-ml"
        )
    extra: dict[str, Any] = {}
    later = None
    if files.follow_up is not None:
        later, extra["follow_up_affine"] = read_follow_up(files, settings, scene)
    simulated = None
    if files.concentration is not None:
        simulated = read_concentration(files.concentration, scene)

    logger.info("marching through %s voxels", f"{scene.domain.sum():,}")
    reach = (settings.margin_mm or _FIRST_REACH_MM) * ROUNDING
    wanted = max(voxels, 0 if later is None else int((later | tumor).sum()))
    ranks = _rankings(scene, reach, wanted, simulated)
    uniform = {}
    if not voxels:
        uniform = {name: ranks[name] <= reach for name in ("euclidean", "euclidean_no_barriers")}
        if scene.hollow is not None:
            uniform["euclidean"] = solid(uniform["euclidean"], scene.hollow)
        voxels = int(uniform["euclidean"].sum())
    plans, levels = {}, {}
    for name, values in ranks.items():
        if name not in uniform and scene.hollow is not None:
            values = solid_ranking(values, voxels, scene.hollow)
        plans[name] = uniform[name] if name in uniform else lowest(values, voxels)
        levels[name] = float(values[plans[name]].max())
    _check(files, scene, plans, voxels)
    frame = outputs.Window.holding(scene.own, scene.tumor.grid, plans)
    if frame.is_enlarged:
        logger.warning(
            "the margin does not fit the grid of %s, and is on a larger one", files.tumor
        )
    plans = {name: frame.within(plan) for name, plan in plans.items()}

    metrics = _metrics(scene, plans, levels["geodesic"])
    tables = {"Plans": _compare(plans, millilitres)}
    contours: Volumes = {}
    if later is not None and (later & ~tumor).any():
        contours, scores = _validate(tumor, later, ranks, plans)
        tables["Validation against the follow-up"] = scores
        metrics["new_growth_ml"] = (later & ~tumor).sum() * millilitres
        for key in ("jaccard", "growth_jaccard", "growth_covered"):
            metrics |= {f"{key}_{row['plan']}": row[key] for row in scores}
    elif later is not None:
        logger.warning("%s shows no growth, so there is nothing to validate", files.follow_up)

    outcome = outputs.Margins(scene, ranks["geodesic"], plans, later, contours)
    del ranks
    logger.info("writing the margins and the report")
    outputs.write_volumes(run, frame, outcome)
    record = run.record(
        metrics=metrics,
        stopped="the front has passed every voxel within reach",
        notes=["These margins have not been validated on patients' recurrences."],
        tables=tables,
        unreachable_distance=outputs.UNREACHABLE,
        **extra,
    )
    outputs.write_pictures(run, record, outcome)
    return record


def _rankings(scene: Scene, reach: float, voxels: int, simulated: NDArray | None) -> Volumes:
    """The order in which each plan takes in voxels: the tumor first, and never an infinite one."""
    tumor, box = scene.tumor.data, scene.box
    geodesic = np.full(tumor.shape, np.inf, np.float32)
    source = Image(tumor[box], scene.field.affine)
    geodesic[box] = geodesic_distance(source, scene.domain[box], scene.field.data)
    geodesic[tumor] = 0
    around, straight = uniform_distances(scene.tumor, scene.domain, reach, voxels)
    ranks = {"geodesic": geodesic, "euclidean": around, "euclidean_no_barriers": straight}
    if simulated is not None:
        needed = max(voxels, int((around <= reach).sum()))
        ranks["simulated"] = _rank_concentration(scene, simulated, needed)
    return ranks


def _rank_concentration(scene: Scene, simulated: NDArray, voxels: int) -> NDArray:
    """Highest first. A simulation's tail ends in zeros, and from there the plan grows evenly."""
    tumor = scene.tumor.data
    positive = (scene.domain & (simulated > 0)) | tumor
    if positive.sum() < voxels:
        logger.warning(
            "the concentration is positive in only %.4g mL; its plan goes on with a uniform margin",
            positive.sum() * scene.tumor.grid.voxel_volume / 1000,
        )
        rank = uniform_distances(scene.tumor.with_data(positive), scene.domain, 8, voxels)[0]
    else:
        rank = np.full(tumor.shape, np.inf, np.float32)
    rank[positive] = -simulated[positive]
    rank[tumor] = np.finfo(np.float32).min
    return rank


def _check(files: Files, scene: Scene, plans: Volumes, voxels: int) -> None:
    millilitres = scene.tumor.grid.voxel_volume / 1000
    chosen = plans["geodesic"]
    if chosen.sum() < voxels:
        raise InputError(
            f"only {chosen.sum() * millilitres:.4g} mL of brain can be reached from {files.tumor}; "
            "lower --volume-ml, or check the mask and the barriers"
        )
    if chosen.sum() == scene.tumor.data.sum():
        raise InputError(
            f"the margin adds no voxel to {files.tumor}; raise --margin-mm above the voxel size, "
            "or check that the barriers do not enclose the tumor"
        )
    either = chosen | plans["euclidean"]
    near = padded(scene.tumor.with_data(either).cropped(), scene.tumor.grid.spacing.max())
    rim = np.argwhere(ndimage.binary_dilation(near.data) & ~near.data)
    index = transform(np.linalg.solve(scene.extent.affine, near.affine), rim)
    beyond = ((index < -0.5) | (index >= np.subtract(scene.extent.shape, 0.5))).any(axis=1).mean()
    origin = files.tensor or files.dwi or files.tissues or files.t1
    if beyond > _MOST_AT_THE_EDGE:
        raise InputError(
            f"{beyond:.0%} of the margin's surface is at or beyond the edge of the grid of "
            f"{origin}, so it would be cut short; give images of all of the brain around the tumor"
        )
    if beyond:
        logger.warning("a margin touches the edge of the grid of %s, and ends there", origin)


def _compare(plans: Volumes, millilitres: float) -> list[dict[str, Any]]:
    """Each plan against the uniform margin with barriers."""
    uniform = plans["euclidean"]
    return [
        {
            "plan": name,
            "volume_ml": plan.sum() * millilitres,
            "spared_ml": (uniform & ~plan).sum() * millilitres,
            "added_ml": (plan & ~uniform).sum() * millilitres,
            "jaccard_with_geodesic": jaccard(plan, plans["geodesic"]),
        }
        for name, plan in plans.items()
    ]


def _metrics(scene: Scene, plans: Volumes, level: float) -> dict[str, Any]:
    chosen = plans["geodesic"]
    masks = {
        "tumor_ml": scene.tumor.data,
        **{f"{name}_ml": plan for name, plan in plans.items()},
        "spared_ml": plans["euclidean"] & ~chosen,
        "added_ml": chosen & ~plans["euclidean"],
        "spared_no_barriers_ml": plans["euclidean_no_barriers"] & ~chosen,
        "added_no_barriers_ml": chosen & ~plans["euclidean_no_barriers"],
    }
    millilitres = scene.tumor.grid.voxel_volume / 1000
    volumes = {name: mask.sum() * millilitres for name, mask in masks.items()}
    if scene.resected:
        volumes["cavity_ml"] = scene.resected * millilitres
        volumes["tumor_ml"] -= volumes["cavity_ml"]
    return volumes | {"distance_level": level} | scene.counts


def _validate(
    tumor: NDArray, later: NDArray, ranks: Volumes, plans: Volumes
) -> tuple[Volumes, list[dict[str, Any]]]:
    """Section 3.1 of the paper: cut each ranking to the later tumor's volume, and compare.

    Every plan contains the earlier tumor, so where that has receded it counts as tumor still.
    """
    reference, growth = tumor | later, later & ~tumor
    contours = {name: lowest(values, int(reference.sum())) for name, values in ranks.items()}
    return contours, [
        {
            "plan": name,
            "jaccard": jaccard(contour, reference),
            "growth_jaccard": jaccard(contour & ~tumor, growth),
            "growth_covered": (growth & plans[name]).sum() / growth.sum(),
        }
        for name, contour in contours.items()
    ]
