"""Sums of Gaussians on the tissue's vertices, and where to put them for an observed tumor."""

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.growth.scan import Focus
from fem_sibia.imaging.image import transform
from fem_sibia.parallel.box import Box
from fem_sibia.runtime.pool import product

SPACING = 1.5
"""Between the Gaussians of a basis, in standard deviations, as in Scheufele et al."""
_NARROWEST = 0.45
"""σ over the spacing, below which a Gaussian's mass depends on where it lies between vertices."""
_TAIL = 1e-10
"""Where a factor is cut off: three make a number that single precision still holds."""


class Gaussians:
    """Φ. Each Gaussian is a product of three factors, and those in one layer share the first."""

    def __init__(
        self, box: Box, inside: NDArray, dtype: np.dtype, centres: NDArray, sigmas: NDArray
    ) -> None:
        self._comm, self._inside, self._dtype = box.comm, inside, dtype
        if len(sigmas) and sigmas.min() < _NARROWEST * box.spacing:
            raise InputError(
                f"a mesh of {box.spacing:g} mm cannot hold a Gaussian of σ = {sigmas.min():g} mm; "
                f"use a finer resolution, or σ of at least {_NARROWEST * box.spacing:.2g} mm"
            )
        self._volumes = (2 * np.pi) ** 1.5 * sigmas**3 / box.cell_volume
        local = transform(np.linalg.inv(box.frame), centres)
        _, self._leaders, group = np.unique(
            np.round(np.column_stack([local[:, 0], sigmas]), 8),
            axis=0,
            return_index=True,
            return_inverse=True,
        )
        self._groups = [np.flatnonzero(group == g) for g in range(len(self._leaders))]
        self._factors, self._slopes = [], []
        for axis, count in enumerate(box.vertex_shape):
            offset = (
                (box.first[axis] + np.arange(count)) * box.spacing - local[:, [axis]]
            ) / sigmas[:, None]
            factor = np.exp(-(offset**2) / 2)
            factor[factor < _TAIL] = 0
            self._factors.append(factor.astype(dtype))
            self._slopes.append((factor * offset / sigmas[:, None]).astype(dtype))

    def field(self, weights: NDArray, moved: int | None = None) -> NDArray:
        """Φp; or with `moved`, its derivative as every centre moves along that axis of the box."""
        if not self._groups:
            return np.zeros(self._inside.shape, self._dtype)
        x, y, z = self._axes(moved)
        weighted = y * weights.astype(y.dtype)[:, None]
        planes = np.stack([(weighted[members].T @ z[members]).ravel() for members in self._groups])
        return product(x[self._leaders].T, planes).reshape(self._inside.shape) * self._inside

    def transpose(self, values: NDArray, moved: int | None = None) -> NDArray:
        """Φᵀ, summed over the ranks."""
        x, y, z = self._axes(moved)
        planes = product(x[self._leaders], (values * self._inside).reshape(len(values), -1))
        out = np.empty(len(x))
        for members, plane in zip(self._groups, planes, strict=True):
            out[members] = np.sum(y[members] @ plane.reshape(values.shape[1:]) * z[members], axis=1)
        return self._comm.allreduce(out)

    def shares(self, values: NDArray) -> NDArray:
        """Φᵀ, over the mass that each Gaussian would have if nothing cut it off."""
        return self.transpose(values) / self._volumes

    def _axes(self, moved: int | None) -> list[NDArray]:
        return [(self._slopes if axis == moved else self._factors)[axis] for axis in range(3)]


def place_basis(
    foci: list[Focus], frame: NDArray, count: int, least_sigma: float
) -> tuple[NDArray, NDArray]:
    """Centres and widths: a lattice over each focus and a little beyond, along the frame's axes.

    About `count` lie within the tumor, but a small focus still gets three across.
    """
    from scipy import spatial

    common = (sum(focus.volume for focus in foci) / count) ** (1 / 3)
    centres, sigmas = [], []
    for focus in foci:
        step = max(min(common, focus.volume ** (1 / 3) / 3), SPACING * least_sigma)
        middle = focus.points.mean(axis=0)
        local = (focus.points - middle) @ frame[:3, :3] / step
        low, high = np.floor(local.min(axis=0)) - 1, np.ceil(local.max(axis=0)) + 2
        lattice = np.indices((high - low).astype(int)).reshape(3, -1).T + low
        distance, _ = spatial.KDTree(local).query(lattice, distance_upper_bound=1.0)
        kept = lattice[np.isfinite(distance)]
        centres.append(middle + step * kept @ frame[:3, :3].T)
        sigmas.append(np.full(len(kept), step / SPACING))
    return np.concatenate(centres), np.concatenate(sigmas)


def cubic_basis(
    middles: NDArray, frame: NDArray, count: int, sigma: float
) -> tuple[NDArray, NDArray]:
    """The paper's basis: a cube of about `count` Gaussians of a given width around each middle."""
    side = round(count ** (1 / 3))
    lattice = np.indices((side,) * 3).reshape(3, -1).T - (side - 1) / 2
    centres = (middles[:, None] + SPACING * sigma * lattice @ frame[:3, :3].T).reshape(-1, 3)
    return centres, np.full(len(centres), sigma)
