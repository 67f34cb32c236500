"""Grey matter, white matter and CSF from a skull-stripped T1, T2 or FLAIR, outside its tumor."""

import logging

import numpy as np
from numpy.typing import NDArray

from fem_sibia.anatomy.mixture import CSF, GM, WM, fit_mixture
from fem_sibia.errors import InputError
from fem_sibia.imaging import intensity, pyramid
from fem_sibia.imaging.anatomy import T1_CONTRAST, Anatomy
from fem_sibia.imaging.image import Image, transform
from fem_sibia.registration import contrasts

logger = logging.getLogger(__name__)

_SPACING = 1.0  # mm; finer voxels are averaged
_PRIOR_BLUR = 2.0  # mm, for what an affine map leaves unmatched
_PRIOR_FLOOR = 0.02
_RIM = 6.0  # mm below the surface, within which what is bright is not brain
_NEIGHBOURS = 1.0  # mm
_COUPLING = 1.5  # the log odds that unanimous neighbours add
_DARKEST_IN_T2, _FLUID_IN_T2 = 0.55, 2.5  # of the median; bone and vessels count as CSF
_SAMPLES = 60_000
_LEAST_CONTRAST = 1.8  # deviations


def estimate_tissues(t1: Image, tumor: Image, atlas: Anatomy) -> Anatomy:
    """Tissue probabilities and the tumor on the grid of `t1`; in the brain they sum to 1.

    The atlas is aligned to the scan to give priors, a mixture of Gaussians and a bias field are
    fitted outside the tumor, and each voxel is classified together with its neighbours.
    """
    if not tumor.grid.matches(t1.grid):
        tumor = tumor.resampled(t1.grid)
    tumor = t1.with_data(tumor.data.astype(np.float32).clip(0, 1))
    whole = t1.with_data(np.maximum(t1.data, 0, dtype=np.float32)).cropped().canonical()
    brain = whole.with_data(_brain_mask(whole.data, tumor.resampled(whole.grid).data > 0.5))

    cover = pyramid.binned(brain.with_data(brain.data.astype(np.float32)), _SPACING).data
    scan = pyramid.binned(whole.with_data(whole.data * brain.data), _SPACING)
    scan = scan.with_data(scan.data / np.maximum(cover, 1e-3))
    lesion = tumor.resampled(scan.grid)
    healthy = (cover > 0) & (lesion.data < 0.5)
    if np.count_nonzero(scan.data[healthy]) < 1000:
        raise InputError("the T1 shows next to no brain outside the tumor; check both images")

    tissues = pyramid.binned(atlas.tissues.cropped().canonical(), _PRIOR_BLUR)
    found = contrasts.align(
        tissues.with_data(tissues.data @ T1_CONTRAST),
        scan,
        fixed_weight=lesion.with_data(1 - lesion.data),
        names=("atlas", "patient"),
    )
    priors = pyramid.padded(tissues, 3 * _PRIOR_BLUR).blurred(_PRIOR_BLUR)
    priors = Image(priors.data, np.linalg.solve(found.matrix, priors.affine))
    kind = _kind(scan, healthy, priors) if found.differ else "T1"
    if kind != "T1":
        logger.info("the scan is read as a %s", kind)
    if kind == "T2":  # whose reciprocal has a T1's order, and still a bias that multiplies
        relative = scan.data / np.median(scan.data[healthy])
        relative[relative < _DARKEST_IN_T2] = _FLUID_IN_T2
        scan = scan.with_data(healthy / relative)
    maps = _classify(scan, healthy, cover > 0, priors, kind)
    anatomy = Anatomy(_on_scan_grid(maps, priors, brain, tumor), tumor)
    intensity.check_anatomy(anatomy, "the tissues estimated from the scan")
    return anatomy


def _kind(scan: Image, healthy: NDArray, atlas: Image) -> str:
    """Of a scan that is no T1: CSF is the brightest in a T2, and the darkest in a FLAIR."""
    index = np.argwhere(healthy)[::7]
    priors, values = atlas.sample(transform(scan.affine, index)), scan.data[*index.T]
    # Only the ventricles are CSF that the atlas is sure of.
    fluid, white = (values[priors[:, c] >= np.percentile(priors[:, c], 99)] for c in (CSF, WM))
    return "T2" if np.median(fluid) > 1.1 * np.median(white) else "FLAIR"


def _brain_mask(scan: NDArray, tumor: NDArray) -> NDArray:
    """All but the background that reaches the border: CSF may be as dark as the background."""
    from scipy import ndimage

    if not scan.any():
        raise InputError("the T1 is empty (no positive voxel); give a skull-stripped scan")
    dark = (scan <= 0.05 * scan[scan > 0].mean()) & ~tumor
    parts, _ = ndimage.label(np.pad(dark, 1, constant_values=True))
    return parts[1:-1, 1:-1, 1:-1] != parts[0, 0, 0]


def _classify(scan: Image, healthy: NDArray, brain: NDArray, atlas: Image, kind: str) -> Image:
    """Probabilities (X, Y, Z, 3) that sum to 1 in the healthy voxels, and are 0 elsewhere."""
    points = transform(scan.affine, np.argwhere(healthy))
    priors = _priors(atlas, points)
    points -= points.mean(axis=0)
    points = (points / np.sqrt((points**2).sum(axis=1).max())).astype(np.float32)
    values = scan.data[healthy]

    sample = np.flatnonzero(values > 0)
    sample = sample[np.linspace(0, len(sample) - 1, min(len(sample), _SAMPLES)).astype(int)]
    model = fit_mixture(
        values[sample], priors[:, sample], points[sample], GM if kind == "FLAIR" else WM
    )
    gain = model.gain(points)
    logger.info(
        "tissues: bias field %.2f to %.2f; grey and white matter are %.1f deviations apart",
        *np.percentile(gain[sample], [1, 99]) / np.median(gain[sample]),
        model.contrast,
    )
    if model.contrast < _LEAST_CONTRAST:
        logger.warning(
            "the %s has little contrast between grey and white matter (%.1f deviations), so "
            "their border follows the atlas more than the scan",
            kind,
            model.contrast,
        )
    values = values / gain
    evidence = model.evidence(values, priors).astype(np.float32)
    depth = scan.with_data(brain).blurred(_RIM / 2).data[healthy]
    evidence[:, model.too_bright(values) & (depth < 0.97)] = [[0.1], [0.0], [0.9]]

    # The mean field of a Potts model, with neighbours weighted by their distance in the world.
    maps = np.zeros((3, *healthy.shape), np.float32)
    posterior = evidence / evidence.sum(axis=0)
    for _ in range(3):
        maps[:, healthy] = posterior
        around = np.stack([scan.with_data(x).blurred(_NEIGHBOURS).data[healthy] for x in maps])
        posterior = evidence * np.exp(_COUPLING * around)
        posterior /= posterior.sum(axis=0)
    maps[:, healthy] = posterior
    return scan.with_data(np.moveaxis(maps, 0, -1))


def _priors(atlas: Image, points: NDArray) -> NDArray:
    """(3, N). Where the atlas has ended and the brain has not, it is CSF or cortex."""
    priors = np.ascontiguousarray(atlas.sample(points).T)
    missing = np.maximum(1 - priors.sum(axis=0), 0)
    priors[GM] += 0.4 * missing
    priors[CSF] += 0.6 * missing
    priors += _PRIOR_FLOOR
    return priors / priors.sum(axis=0)


def _on_scan_grid(maps: Image, priors: Image, brain: Image, tumor: Image) -> Image:
    """The maps in every voxel of the brain, summing to what the tumor leaves."""
    grid = tumor.grid
    data = np.zeros((*grid.shape, 3), np.float32)
    maps = maps.with_data(np.ascontiguousarray(maps.data))
    to_grid = np.linalg.solve(grid.affine, brain.affine)
    for i, plane in enumerate(brain.data):  # a plane at a time, to keep the memory small
        index = np.insert(np.argwhere(plane), 0, i, axis=1)
        points = transform(brain.affine, index)
        # The priors count only in the rim of a soft tumor, where nothing was classified.
        values = maps.sample(points) + 1e-6 * _priors(priors, points).T
        where = tuple(np.rint(transform(to_grid, index)).astype(int).T)
        data[where] = values * ((1 - tumor.data[where]) / values.sum(axis=1))[:, None]
    return tumor.with_data(data)
