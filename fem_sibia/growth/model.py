"""The one tumor model: its coefficients, and what else defines a simulated tumor.

A `ForwardSolver` runs it, and `Mechanics` gives its mass effect. With one scan, time is in units of
the tumor's age, so the scan is at t = 1. With dated visits it is in days.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.growth.treatment import Treatment
from fem_sibia.imaging.image import Image
from fem_sibia.settings import tissues
from fem_sibia.settings.fit import TumorSettings
from fem_sibia.settings.forms import LAWS

_LARGEST_SWELLING = math.log(10)
_OEDEMA_SWELLING = 0.25
"""Its rate, against the core's."""


def volume_changes(strength: float) -> NDArray:
    """What a mass effect of strength γ does: rows for core and oedema, columns for two changes.

    The first is the logarithm of the swelling. A scan shows only the sum of the new volumes, which
    is put down to the core until that has grown tenfold, and then to the oedema. The second is the
    share of the sulci there that have closed, in step with the core's swelling.
    """
    core = min(strength, _LARGEST_SWELLING)
    oedema = min(_OEDEMA_SWELLING * (strength - core), _LARGEST_SWELLING)
    closed = core / _LARGEST_SWELLING
    return np.array([[core, closed], [oedema, closed]], np.float32)


@dataclass(frozen=True, eq=False)
class Seed:
    """c(0) = Σ weight · exp(−|x − centre|² / 2σ²) in the tissue, in RAS millimetres."""

    centres: NDArray
    sigmas: NDArray
    weights: NDArray

    @classmethod
    def none(cls) -> "Seed":
        return cls(np.zeros((0, 3)), np.zeros(0), np.zeros(0))

    @property
    def centre(self) -> NDArray:
        """Of the Gaussians' mass."""
        return np.average(self.centres, axis=0, weights=self.weights * self.sigmas**3)

    def part(self, which: NDArray) -> "Seed":
        return Seed(self.centres[which], self.sigmas[which], self.weights[which])


@dataclass(frozen=True, kw_only=True)
class Model:
    rho: float
    """The growth rate in white matter."""
    diffusivity: float
    """k₀ in white matter, in mm²."""
    anisotropic_diffusivity: float = 0.0
    """kₐ, in mm², for tensors T whose mean eigenvalue has the median 1."""
    grey_growth: float = tissues.GREY_GROWTH
    grey_diffusion: float = tissues.GREY_DIFFUSION
    sulci: float = tissues.SULCI
    mass_effect: float = 0.0
    """γ, the strength of the mass effect."""
    herniation: float = 0.0
    """η: the share of one hemisphere's excess of swelling that its pressure drives to the other."""
    treatments: tuple[Treatment, ...] = ()
    radiosensitivity: float = 0.0
    """α of the linear-quadratic law, in 1/Gy."""
    kill_rate: float = 0.0
    """κ, while chemotherapy lasts."""
    clearance_days: float = 0.0
    """The mean time from a dose to the disappearance of the cells that it kills."""
    quiescence: float = 0.0
    """How far crowding shields cells from a dose: from 0, not at all, to 1, fully where c = 1."""
    parameters: Mapping[str, float | Image] = field(default_factory=dict)
    """The value of each of the law's own parameters and images, in the brain that it grows in."""

    @classmethod
    def of(cls, settings: TumorSettings) -> "Model":
        return cls(
            rho=settings.rho if settings.model != "basis" else 0.0,
            diffusivity=settings.diffusivity if settings.diffuses else 0.0,
            anisotropic_diffusivity=settings.anisotropic_diffusivity,
            grey_growth=settings.grey_growth,
            grey_diffusion=settings.grey_diffusion,
            sulci=settings.sulci,
        )

    @property
    def total_diffusivity(self) -> float:
        return self.diffusivity + self.anisotropic_diffusivity

    @property
    def coefficients(self) -> dict[str, float | Image]:
        """All that the law may refer to, by the names of their symbols."""
        ours = {"rho": self.rho, "k": self.total_diffusivity}
        ours |= {"radiosensitivity": self.radiosensitivity, "kill_rate": self.kill_rate}
        return {**ours, **self.parameters}

    def with_coefficients(self, values: Mapping[str, Any]) -> "Model":
        """With some of the `coefficients` changed. The fibres keep their share of k."""
        own = {name: x for name, x in values.items() if name in self.parameters}
        ours = {name: x for name, x in values.items() if name not in own}
        if (k := ours.pop("k", None)) is not None:
            share = self.anisotropic_share
            ours |= {"diffusivity": (1 - share) * k, "anisotropic_diffusivity": share * k}
        return replace(self, parameters={**self.parameters, **own}, **ours)

    @property
    def anisotropic_share(self) -> float:
        """kₐ over k₀ + kₐ, and 0 without diffusion."""
        k = self.anisotropic_diffusivity
        return k / self.total_diffusivity if k else 0.0


@dataclass(frozen=True, kw_only=True)
class Levels:
    """The concentrations above which a scan shows tumor, and its core."""

    threshold: float | None = None
    """None if the scan shows the concentration itself."""
    core_threshold: float | None = None
    """None if it shows no core; then all of the tumor swells as a core does."""

    @property
    def thresholds(self) -> list[float | None]:
        """One for each thing shown."""
        return [self.threshold] + ([self.core_threshold] if self.core_threshold else [])

    def shifted(self, low: float, high: float) -> "Levels":
        """With the logarithms of the two thresholds' odds moved, unless they would cross."""

        def moved(level: float | None, change: float) -> float | None:
            return level and 1 / (1 + (1 / level - 1) * math.exp(-change))

        threshold, core = moved(self.threshold, low), moved(self.core_threshold, high)
        if threshold and core and core <= threshold:
            return self
        return Levels(threshold=threshold, core_threshold=core)


@dataclass(frozen=True, eq=False)
class Tumor:
    model: Model
    seed: Seed
    resolution: float
    """The spacing of the mesh that it grows on, in mm."""
    levels: Levels = Levels()
    own_forms: tuple[str, ...] = ()
    """The parts of the model for which a caller gave functions, which no file can hold."""
    law: str = LAWS[0]
    """The built-in law that those parts were given beside."""
