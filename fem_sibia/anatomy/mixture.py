"""The intensities of a scan as three Gaussians under a smooth gain, fitted by EM."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

GM, WM, CSF = range(3)

_DEGREE = 4
_ITERATIONS = 30
_LEAST_DEVIATION = 0.02  # of the tissue's intensity; FreeSurfer flattens white matter to less
_BRIGHT = 4.0  # deviations above white matter, beyond which a voxel is no brain tissue
_RIDGE = 1e-3  # keeps the gain from taking the dark cortex all round for a bias field
_GREY_TRUST = 0.3  # in the gain; grey matter is mostly partial volumes
_POWERS = [p for p in product(range(_DEGREE + 1), repeat=3) if sum(p) <= _DEGREE]


@dataclass(frozen=True)
class Mixture:
    """Arrays are in the order gm, wm, csf, and describe intensities divided by the gain."""

    means: NDArray
    deviations: NDArray
    log_gain: NDArray
    """Coefficients of the polynomial."""

    @property
    def contrast(self) -> float:
        """How far grey and white matter are apart, in deviations."""
        return float(abs(self.means[WM] - self.means[GM]) / self.deviations[:2].mean())

    def gain(self, points: NDArray) -> NDArray:
        """The bias field at points (N, 3)."""
        parts = np.array_split(points, 1 + len(points) // 50_000)
        return np.exp(np.concatenate([self.log_gain @ _monomials(part) for part in parts]))

    def too_bright(self, values: NDArray) -> NDArray:
        """Vessels, dura and fat."""
        return values > (self.means + _BRIGHT * self.deviations)[:2].max()

    def evidence(self, values: NDArray, priors: NDArray) -> NDArray:
        """Prior times likelihood (3, N)."""
        # Far out in the tails the broadest Gaussian would win, whichever tissue it is.
        x = np.clip(values, self.means.min(), (self.means + 2.5 * self.deviations)[:2].max())
        z = (x - self.means[:, None]) / self.deviations[:, None]
        likelihood = np.exp(-0.5 * np.minimum(z * z, 100))
        # CSF's Gaussian is broad with partial volumes, but none of those is as bright as tissue.
        tissue = self.means[:2].min()
        darkness = (tissue - x) / max(tissue - self.means[CSF], 1e-6)
        likelihood[CSF] *= np.clip(darkness / 0.7, 0.1, 1) ** 2
        return priors * likelihood / self.deviations[:, None]


def fit_mixture(values: NDArray, priors: NDArray, points: NDArray, brighter: int = WM) -> Mixture:
    """Fit to positive intensities (N) with priors (3, N), at points (N, 3) in the unit ball.

    CSF is the darkest, and `brighter` is one of the two tissues.
    """
    basis = _monomials(points).astype(np.float64)
    log_gain = np.zeros(len(basis))
    log_gain[0] = np.log(np.median(values))
    x = values / np.exp(log_gain[0])
    # The start has the darkest seventh as CSF.
    rank = np.argsort(np.argsort(x)) / len(x)
    tissue = (rank >= 0.15) & (rank < 0.99)
    grey = rank if brighter == GM else 1 - rank
    posterior = priors * [tissue * grey, tissue * (1 - grey), rank < 0.15] + 1e-12
    posterior *= (rank < 0.99) / posterior.sum(axis=0)

    for _ in range(_ITERATIONS):
        sizes = posterior.sum(axis=1) + 1e-9
        means = posterior @ x / sizes
        squares = (posterior * (x - means[:, None]) ** 2).sum(axis=1)
        # One deviation for grey and white matter: with two, a scan of little contrast is
        # explained as a narrow class within a broad one.
        shared = np.sqrt(squares[:2].sum() / sizes[:2].sum())
        deviations = np.array([shared, shared, max(np.sqrt(squares[CSF] / sizes[CSF]), shared)])
        mixture = Mixture(means, np.maximum(deviations, _LEAST_DEVIATION), log_gain)
        posterior = mixture.evidence(x, priors)
        posterior *= ~mixture.too_bright(x) / posterior.sum(axis=0)

        # A Gauss-Newton step on the gain, from grey and white matter alone.
        trust = posterior[:2] * [[_GREY_TRUST], [1]]
        residual = np.clip(x - means[:2, None], -2.5 * shared, 2.5 * shared)
        slope = basis @ (trust * means[:2, None] * residual).sum(axis=0)
        matrix = (basis * (means[:2] ** 2 @ trust)) @ basis.T
        ridge = _RIDGE * matrix[0, 0] * np.array([sum(p) > 1 for p in _POWERS]) + 1e-9
        log_gain = log_gain + np.linalg.solve(matrix + np.diag(ridge), slope - ridge * log_gain)
        x = values / np.exp(log_gain @ basis)
    return mixture


def _monomials(points: NDArray) -> NDArray:
    powers = np.ones((_DEGREE + 1, 3, len(points)), np.float32)
    for n in range(_DEGREE):
        powers[n + 1] = powers[n] * points.T
    return np.stack([powers[i, 0] * powers[j, 1] * powers[k, 2] for i, j, k in _POWERS])
