"""The inputs of `margin`, checked and brought onto the tumor's grid."""

import logging
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.errors import InputError
from fem_sibia.geodesic.distance import BYTES_PER_NODE
from fem_sibia.imaging import intensity, tensors
from fem_sibia.imaging.background import filled
from fem_sibia.imaging.image import Grid, Image, transform
from fem_sibia.imaging.masks import carry_mask, carry_wall
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import dwi
from fem_sibia.io.images.dicom.files import is_dicom
from fem_sibia.io.images.headers import coarser
from fem_sibia.io.images.masks import read_barrier, read_mask
from fem_sibia.io.images.scans import read_scan
from fem_sibia.io.images.scoring import check_space
from fem_sibia.io.images.tensors import Repairs, read_counting
from fem_sibia.io.images.volumes import read_image
from fem_sibia.registration import contrasts
from fem_sibia.runtime import machine
from fem_sibia.settings.margin import MarginSettings
from fem_sibia.workflows.margin import atlas
from fem_sibia.workflows.margin.files import Files
from fem_sibia.workflows.margin.labels import read_later_tumor, read_present, read_tissues

logger = logging.getLogger(__name__)

_LARGEST_BRAIN_ML = 2200
_LEAST_CONTACT = 0.5
"""The share of a tumor's surface that borders the brain. In 23 real patients, it is over 0.7."""
_BYTES_PER_VOXEL = 50


@dataclass(frozen=True, eq=False)
class Scene:
    """Everything on the lattice of the tumor's voxels, with the axes in their canonical order."""

    tumor: Image
    """With any cavity: where the margin starts."""
    domain: NDArray
    """Where cells can go: the brain and the tumor, less the barriers."""
    walls: NDArray
    """The barriers that were given as such, and the atlas's."""
    hollow: NDArray | None
    """With the atlas's walls: all that a margin may enclose without taking it in."""
    field: Image
    """The tensors of tumor cells all over the domain, on the part `box` of the grid."""
    box: tuple[slice, ...]
    extent: Grid
    """That of the file which the metric comes from."""
    background: Image
    """FA, or the white matter, on its own grid."""
    fitted: Image | None
    """The water tensors, if they were fitted here."""
    counts: dict[str, int]
    resected: int
    """The voxels of `tumor` that are a cavity."""
    own: Grid
    """That of the tumor's file."""
    scan: Image | None
    """The patient's, with a background of zero."""


def read_scene(files: Files, settings: MarginSettings, registered: PathLike | None) -> Scene:
    """`registered` is the run with the map from the atlas, for the walls and the metric of `t1`."""
    lesion = read_present(files.tumor, files.tissues, files.own_scan, settings)
    stored, scan = lesion.tumor.grid, _read_scan(files, settings, registered, lesion.tumor)
    own, cavity = lesion.tumor.with_data(lesion.tumor.data >= 0.5).canonical(), lesion.cavity
    _require_memory(own.grid, files.tumor)
    del lesion
    mask = None if files.mask is None else read_mask(files.mask)
    fitted, repairs, carried = None, Repairs(0, 0), None
    if registered is not None:
        if scan is not None and files.scan is not None:
            intensity.check_brain(scan, files.scan)
        carried = atlas.CarriedAtlas.of(registered, scan)
    if files.metric == "t1":
        assert files.t1 is not None and carried and settings.tissue_ratio is not None
        origin, fibres = files.t1, None
        if files.fibre_atlas is not None:
            fibres, repairs = read_counting(files.fibre_atlas, settings.tensor_format)
        background = carried.speed(settings.tissue_ratio)
        extent, cells = carried.warp.grid, carried.tensors(background, fibres)
    elif files.tissues is not None:
        assert settings.tissue_ratio is not None
        origin = files.tissues
        anatomy = read_tissues(origin, files.tumor, settings)
        extent, cavity = anatomy.tissues.grid, cavity or anatomy.cavity
        cells = tensors.from_tissues(anatomy, settings.tissue_ratio).cropped()
        background = cells.with_data(np.sqrt(cells.data[..., 0]))
        del anatomy
    else:
        assert settings.weighting is not None
        mask = mask or (carried.brain if carried else None)
        if files.tensor is not None:
            origin = files.tensor
            water, repairs = read_counting(origin, settings.tensor_format)
        else:
            assert files.dwi and files.bval and files.bvec
            origin = files.dwi
            logger.info("fitting tensors to %s", origin)
            fitted, repairs = dwi.fit_tensors(origin, files.bval, files.bvec, mask)
            water = fitted
            if mask is None:
                logger.warning(
                    "the brain in %s was found by a threshold; a --mask is more exact", origin
                )
        extent, water = water.grid, water.cropped()
        background = water.with_data(tensors.fractional_anisotropy(water.data))
        cells = tensors.weighted(water, settings.weighting)
        del water

    valid = cells.with_data(tensors.valid(cells))
    grid = _holding(own, mask or valid, settings.margin_mm or 0)
    _require_memory(grid, files.tumor)
    tumor = Image(carry_mask(own, grid), grid.affine)
    resected = 0
    if cavity is not None:
        logger.info("the margin starts from the tumor and the cavity together")
        added = carry_mask(cavity.with_data(cavity.data >= 0.5), grid) & ~tumor.data
        tumor, resected = tumor.with_data(tumor.data | added), int(added.sum())
    measured = carry_mask(valid, grid)
    _require_contact(tumor, measured, files.tumor, origin)
    brain = measured
    if mask is not None:
        brain = carry_mask(mask, grid)
        _require_contact(tumor, brain, files.tumor, files.mask)
        if files.tissues is not None:
            brain = brain & measured  # where the maps have no tissue is CSF, not a gap in the data
    if (millilitres := brain.sum() * grid.voxel_volume / 1000) > _LARGEST_BRAIN_ML:
        raise InputError(
            f"{files.mask or origin} covers {millilitres:.0f} mL, more than a brain, so the margin "
            "would leave the brain; give a --mask of the brain alone"
        )
    walls, hollow = read_walls(files.barrier, settings.barrier_labels, grid), None
    if carried:
        parts = carried.parcellation(tumor)
        hollow = walls | (carry_mask(parts.brain.with_data(parts.ventricles), grid) & ~tumor.data)
        walls = hollow | carry_wall(parts.brain.with_data(parts.dura), grid)
        del carried, parts
    domain = (brain | tumor.data) & ~walls
    if not (tumor.data & domain).any():
        raise InputError(f"{files.tumor} lies wholly in a barrier; check --barrier and its labels")

    box = ndimage.find_objects((domain | measured).view(np.uint8))[0]
    part = grid.part([axis.start for axis in box], [axis.stop for axis in box])
    field = tensors.resample(cells, part)
    gaps = int((domain[box] & ~tumor.data[box] & ~tensors.valid(field)).sum())
    if gaps:
        logger.warning(
            "%d of the mask's %d voxels have no tensor in %s, and were filled in",
            gaps,
            domain.sum(),
            Path(origin).name,
        )
    elif mask is None and files.metric in ("tensor", "dwi"):
        _warn_of_holes(origin, (brain | tumor.data)[box], walls[box])
    counts = {
        "tensors_repaired": repairs.repaired,
        "tensors_discarded": repairs.discarded,
        "voxels_filled": gaps,
    }
    field = tensors.filled(field, domain[box])
    found = field, box, extent, background, fitted, counts, resected, stored, scan
    return Scene(tumor, domain, walls, hollow, *found)


def _read_scan(
    files: Files, settings: MarginSettings, registered: PathLike | None, tumor: Image
) -> Image | None:
    if (path := files.own_scan) is None:
        return None
    if settings.strip and path == files.t1:  # which has been done for the registration
        assert registered is not None
        image, mask = read_image(path), read_image(Path(registered) / "fixed_mask.nii.gz")
        return image.with_data(np.maximum(image.data, 1e-6) * mask.data).cropped()
    return read_scan(path, strip=settings.strip, lesion=tumor).cropped()


def _holding(tumor: Image, brain: Image, reach: float) -> Grid:
    """The tumor's grid; if that cuts the brain, a wider one that holds it and a straight margin."""
    own, to_index = tumor.grid, np.linalg.solve(tumor.affine, brain.affine)
    index = transform(to_index, np.argwhere(brain.data & ~ndimage.binary_erosion(brain.data)))
    low, high = np.rint(index.min(axis=0)), np.rint(index.max(axis=0)) + 1
    if ((low >= 0) & (high <= own.shape)).all() or not carry_mask(brain, own).any():
        return own
    marked, width = np.argwhere(tumor.data), np.ceil(reach / own.spacing) + 1
    if len(marked):
        low = np.minimum(low, marked.min(axis=0) - width)
        high = np.maximum(high, marked.max(axis=0) + width + 1)
    return own.part(np.minimum(low - 1, 0), np.maximum(high + 1, own.shape))


def read_concentration(path: PathLike, scene: Scene) -> NDArray:
    """A simulated concentration on the scene's grid."""
    values = read_image(path).resampled(scene.tumor.grid).data
    if not (values[scene.tumor.data] > 0).any():
        raise InputError(
            f"{path} is zero all over the tumor; give the tumor.nii.gz of couple or fit, "
            "which is in the patient's space"
        )
    return values


def read_follow_up(files: Files, settings: MarginSettings, scene: Scene) -> tuple[NDArray, NDArray]:
    """The later tumor on the scene's grid, and the affine from the earlier world to the later."""
    assert files.follow_up is not None
    later, matrix = (
        read_later_tumor(files.follow_up, files.follow_up_scan or files.own_scan, settings),
        np.eye(4),
    )
    if files.follow_up_scan is not None and scene.scan is not None:
        logger.info("aligning %s to %s", files.follow_up_scan, files.own_scan)
        moving, fixed = (
            read_scan(files.follow_up_scan, strip=settings.strip, lesion=later),
            scene.scan,
        )
        moving_weight, fixed_weight = (
            scan.with_data((~carry_mask(tumor, scan.grid)).astype(np.float32))
            for scan, tumor in ((moving, later), (fixed, scene.tumor))
        )
        matrix = contrasts.align(
            moving,
            fixed,
            moving_weight=moving_weight,
            fixed_weight=fixed_weight,
            names=("follow-up", "earlier scan"),
        ).matrix
    aligned = Image(later.data, np.linalg.solve(matrix, later.affine))
    found = carry_mask(aligned, scene.tumor.grid)
    if not (found & (scene.domain | scene.tumor.data)).any():
        raise InputError(
            f"{files.follow_up} lies outside the brain; align it with --follow-up-scan and --scan"
        )
    if files.follow_up_scan is None and not settings.aligned:
        _require_alignment(files, scene, later.grid, found)
    return found, matrix


def _require_alignment(files: Files, scene: Scene, grid: Grid, later: NDArray) -> None:
    """Refuse a follow-up from its own `grid` that may not be in the earlier tumor's space."""
    assert files.follow_up is not None
    remedy = "align it with --follow-up-scan and --scan"
    earlier, path = Path(files.tumor), Path(files.follow_up)
    if files.own_scan and is_dicom(earlier) and not is_dicom(path):
        earlier = Path(files.own_scan)  # on whose grid the structures were drawn
    # Structures are checked against the frame of reference of a DICOM scan as they are read.
    if not (files.own_scan and is_dicom(Path(files.own_scan)) and is_dicom(path)):
        check_space(earlier, scene.own, path, grid, aligned=False, remedy=remedy)
    tumor, later = scene.tumor.data, filled(later.copy())
    # After a resection, the tumor comes back beside the cavity and not in it.
    if not scene.resected and (later & tumor).sum() < 0.5 * min(tumor.sum(), later.sum()):
        raise InputError(
            f"{files.follow_up} overlaps the earlier tumor by less than half; {remedy}, or give "
            "--aligned if the tumor has come back elsewhere"
        )


def _require_memory(grid: Grid, tumor: PathLike) -> None:
    voxels = float(np.prod(grid.shape, dtype=float))
    nodes = min(voxels, 1000 * _LARGEST_BRAIN_ML / grid.voxel_volume)
    # One rank does all the work, where the check assumes that each has its share.
    needed = _BYTES_PER_VOXEL * voxels + BYTES_PER_NODE * nodes
    remedy = coarser(grid, machine.available_memory() / needed)
    machine.require_memory(needed / machine.local_ranks(), f"a margin around {tumor}", remedy)


def read_walls(paths: list[PathLike], labels: tuple[str, ...], grid: Grid) -> NDArray:
    """The files of `--barrier`, with their `--barrier-labels`."""
    walls = np.zeros(grid.shape, bool)
    for path, entry in zip_longest(paths, labels):
        carried = carry_wall(read_barrier(path, entry), grid)
        if not carried.any():
            raise InputError(
                f"{path} has no barrier on the tumor's grid; check its space and --barrier-labels"
            )
        walls |= carried
    return walls


def _require_contact(tumor: Image, brain: NDArray, name: PathLike, other: PathLike | None) -> None:
    """A mask or a fit may leave the tumor out, but then the brain still surrounds it."""
    near = tumor.cropped()
    shell = np.argwhere(ndimage.binary_dilation(near.data) & ~near.data)
    around = tumor.with_data(brain).sample(transform(near.affine, shell), nearest=True)
    if not around.any():
        raise InputError(
            f"{name} lies outside the brain of {other}; register the two, so that their headers "
            "place them in one space"
        )
    if around.mean() < _LEAST_CONTACT:
        raise InputError(
            f"only {around.mean():.0%} of the surface of {name} borders the brain of {other}; "
            "register the two, or give a brain that reaches up to the tumor"
        )


def _warn_of_holes(origin: PathLike, brain: NDArray, walls: NDArray) -> None:
    parts = ndimage.label(np.pad(~brain, 1, constant_values=True))[0]
    if holes := int(((parts[1:-1, 1:-1, 1:-1] > 1) & ~walls).sum()):
        logger.warning(
            "%d voxels inside the brain have no tensor in %s and act as barriers; "
            "give a --mask to fill them in",
            holes,
            Path(origin).name,
        )
