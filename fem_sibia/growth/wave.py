"""The travelling wave of a growth law: its speed, its leading edge and its shape.

Lengths are in units of √(k/ρ) and times in units of 1/ρ, so one wave serves any ρ and k.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from numpy.typing import NDArray

from fem_sibia.backends.law import GrowthLaw
from fem_sibia.backends.pointwise.kernel import Kernel, derivative
from fem_sibia.backends.pointwise.symbols import symbols
from fem_sibia.growth.model import Model

_POINTS, _SPACING, _STEP, _STEPS = 480, 0.4, 0.04, 1500
"""Of the simulation on a line, in units of the law's own fastest growth and diffusion."""
_RADIUS = 16.0
"""In those units: the size of the tumor, grown from a point, whose front a restart lays down."""
_HIGHEST = 10.0
"""A concentration above this shows a law that does not saturate."""
_WAVES: WeakKeyDictionary[GrowthLaw, dict] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class TravellingWave:
    speed: float
    """2 for the logistic law."""
    length: float
    """Over which the concentration falls by the factor e, far ahead: 1 for the logistic law."""
    growth: float
    """The rate at which sparse cells multiply. It is 1 for the logistic law."""
    profile: NDArray
    """Each species (S, N) along a ray from the centre of a tumor that grew from a point."""
    spacing: float
    """Between the points of the profile."""
    cells: NDArray

    @staticmethod
    def of(law: GrowthLaw, values: tuple[tuple[str, float], ...]) -> "TravellingWave | None":
        """For the `values` of the law's symbols. None if the law has no front that advances."""
        known = _WAVES.setdefault(law, {})
        if values not in known:
            known[values] = TravellingWave._derived(law, dict(values))
        return known[values]

    @staticmethod
    def _derived(law: GrowthLaw, values: Mapping[str, float]) -> "TravellingWave | None":
        """Sparse cells set a least speed, which is the speed of a pulled front.

        A pushed front is faster, and its speed is measured in a simulation.
        """
        line = _Line(law, values)
        if not (line.rate > 0 and line.diffusivity > 0):
            return None
        with np.errstate(all="ignore"):
            speed, profile = line.simulate()
        if not speed > 0.01 * line.unit * line.rate:
            return None
        growth, decays, speeds = line.dispersion()
        if speeds.min() >= speed:
            speed, length = speeds.min(), 1 / decays[speeds.argmin()]
        else:
            # Of the two tails that move as fast, a pushed front has the steeper. It may have none.
            steep = slice(speeds.argmin(), None)
            length = np.interp(speed, speeds[steep], 1 / decays[steep], right=0.0)
        speed, length, growth = (float(f"{x:.6g}") for x in (speed, length, growth))
        return TravellingWave(speed, length, growth, profile, _SPACING * line.unit, law.cells)

    def travel(self, model: Model) -> float:
        """How far an established front moves through white matter in unit time, in mm."""
        return self.speed * (model.total_diffusivity * model.rho) ** 0.5

    def infiltration_length(self, model: Model) -> float:
        """The `length` in white matter, in mm."""
        return self.length * (model.total_diffusivity / model.rho) ** 0.5

    def crossing(self, level: float) -> float | None:
        """Where the concentration last falls through a level, in points of the profile."""
        return _crossing(self.profile[self.cells].sum(axis=0), level)


class _Line:
    """The law along a line: in a plane wave, and along the radius of a ball."""

    def __init__(self, law: GrowthLaw, values: Mapping[str, float]) -> None:
        self._law, self._values = law, {"t": 0.0, **values, "rho": values.get("rho") or 1.0}
        own = [ufl.zero() if k is None else k for k in law.diffusivities]
        self._k = Kernel.of(*(ufl.tr(k) / 3 if k.ufl_shape else k for k in own))
        probes = [self._values | x for x in law.probes([self._values["t"]])]
        count = len(law.species)
        reactions, slopes = np.hsplit(
            np.array([law.rates(x, [None] * 2 * count) for x in probes]), 2
        )
        self.rate = max(slopes[0].max(), 4 * abs(reactions).max(), slopes.max() / 8)
        """That of the law's growth, unless it has a much faster one of decay."""
        self.diffusivity = max(max(self._k(x, [None] * count)) for x in probes)
        self.unit = (self.diffusivity / (self.rate or 1)) ** 0.5

    def dispersion(self) -> tuple[float, NDArray, NDArray]:
        """The growth rate of sparse cells; rates μ; and the speed of a tail exp(−μx) for each."""
        law, cells = self._law, np.flatnonzero(self._law.cells)
        ahead = self._started(np.zeros(1))[:, 0] + 1e-32
        values, state = (
            self._values | dict(zip(law.species, ahead, strict=True)),
            symbols(law.species),
        )
        jacobian = Kernel.of(
            *(derivative(law.reactions[i], state[j]) for i in cells for j in cells)
        )
        growth = np.reshape(jacobian(values, [None] * len(cells) ** 2), (len(cells), -1))
        k = np.array(self._k(values, [None] * len(ahead)))[cells]
        decays = np.exp(np.linspace(-4, 4, 4001)) / self.unit
        rates = np.linalg.eigvals(growth + decays[:, None, None] ** 2 * np.diag(k)).real.max(axis=1)
        return np.linalg.eigvals(growth).real.max(), decays, rates / decays

    def simulate(self) -> tuple[float, NDArray]:
        """The plane wave's late speed, and the ball's profile or, if that dies out, the plane's.

        The speed is 0 if the wave dies out or does not saturate.
        """
        law, x = self._law, _SPACING * (np.arange(_POINTS) + 0.5)
        state = self._started(np.stack([1.0 * (x < _RADIUS), np.exp(-(x**2) / 2)]))
        powers = np.array([[0], [2]])
        faces, volumes = (x[1:] - _SPACING / 2) ** powers, x**powers + powers * _SPACING**2 / 24
        k, flux = np.zeros_like(state), np.zeros((*state.shape[:2], _POINTS + 1))
        reacting = self._values | dict(zip(law.species, state, strict=True))
        # The law's clock has to stand still, so the step's length goes into its rate.
        reacting |= {"_start": reacting["t"], "_dt": 1e-12}
        reacting |= {"_rate": 1e12 * _STEP / (self.rate * reacting["rho"])}
        places, heights, profile = [], [], None
        for n in range(_STEPS + 1):
            law.reaction_step(reacting, list(state))
            if n == 0 or set(self._k.names) & set(law.species):
                self._k(self._values | dict(zip(law.species, state.clip(0), strict=True)), list(k))
                gains = (
                    (k[..., 1:] + k[..., :-1])
                    * faces
                    * (_STEP / 2 / self.diffusivity / _SPACING**2)
                )
            flux[..., 1:-1] = gains * np.diff(state)
            state += np.diff(flux) / volumes
            if n % 10:
                continue
            c = state[law.cells].sum(axis=0)
            plane, ball = (_crossing(x, min(x.max(), 1) / 2) or 0.0 for x in c)
            places.append(plane)
            heights.append(c[0].max())
            if profile is None and c[1].max() > c[0].max() / 2 and ball * _SPACING >= _RADIUS:
                profile = state[:, 1].copy()
        lasts = 0.9 * heights[-51] < heights[-1] < _HIGHEST
        late = lasts * (places[-1] - places[-51]) * _SPACING / (500 * _STEP)
        return late * self.unit * self.rate, state[:, 0] if profile is None else profile

    def _started(self, seed: NDArray) -> NDArray:
        state = np.empty((len(self._law.species), *seed.shape))
        Kernel.of(*self._law.initial)(self._values | {"seed": seed}, list(state))
        return state


def _crossing(c: NDArray, level: float) -> float | None:
    above = np.flatnonzero(c[:-1] > level)
    if not len(above) or c[above[-1] + 1] > level:
        return None
    n = above[-1]
    return float(n + (c[n] - level) / (c[n] - c[n + 1]))
