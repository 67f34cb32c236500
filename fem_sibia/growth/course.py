"""A tumor over a patient's visits: the rates that lead from each to the next, and what follows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from fem_sibia.backends.choice import Backend
from fem_sibia.growth import front, rates
from fem_sibia.growth.habitat import Brain, Habitat
from fem_sibia.growth.model import Levels, Model
from fem_sibia.growth.observation import Observation, Target
from fem_sibia.growth.problem import Problem
from fem_sibia.growth.rates import Rates
from fem_sibia.growth.scan import Scan
from fem_sibia.imaging.image import Image, transform
from fem_sibia.inverse.minimise import Optimiser
from fem_sibia.inverse.terms import Visibility
from fem_sibia.parallel.box import Box

_MARGIN = 14.0
"""Millimetres of tissue around the tumor."""
_HIDDEN, _FADING = 0.5, 90.0
"""Of the threshold: the most cells that a treatment may have left where a scan shows none. That
halves in so many days, since such cells would have shown by then."""
_PATCHES = 8
"""The independent observations that the outlines are taken to be worth, beside the prior."""
_EDGE = 8
"""The sharpness of a forecast's outline, which is then as uncertain as a drawn one."""
_OPTIMISER = Optimiser(iterations=25, tolerance=3e-4, gradient_tolerance=1e-2, prefix="tumor_")


class Visit(NamedTuple):
    day: float
    """From the first."""
    scan: Scan
    """In the brain that the tumor grows in."""

    @property
    def millilitres(self) -> float:
        return float(self.scan.image.data[..., 0].sum()) * self.scan.image.grid.voxel_volume / 1000


class Fit(NamedTuple):
    """Controls of `Rates`."""

    fine: NDArray
    coarse: NDArray
    weight: float
    """The prior's."""


class Course:
    """The visits in one `brain`, which this rank has whole. `given` has the treatments."""

    def __init__(
        self, brain: Brain, visits: Sequence[Visit], given: Model, levels: Levels, backend: Backend
    ) -> None:
        self.brain, self.visits, self.given, self.backend = brain, visits, given, backend
        self.levels, self.finest = levels, min(brain.levels)
        self.voxel = max(brain.tissues.grid.voxel_volume ** (1 / 3), 1.0)
        sensitivities = given.radiosensitivity, given.kill_rate
        self.rates = Rates(np.log([rates.USUAL_SPEED, rates.USUAL_LENGTH, *sensitivities]))
        local = [transform(np.linalg.inv(brain.frame), x.scan.image.grid.corners()) for x in visits]
        self._region = transform(brain.frame, [np.min(local, (0, 1)), np.max(local, (0, 1))])
        self._media: dict[tuple[float, float], tuple[Box, NDArray]] = {}

    @cached_property
    def observations(self) -> list[Observation]:
        mobility = self.habitat(self.finest, front.REACH).mobility()
        assert self.levels.threshold
        return [
            Observation(
                scan,
                scan.image,
                self.levels if scan.has_core else Levels(threshold=self.levels.threshold),
                day,
                nearness=front.nearness(scan.image, mobility, resected=day == 0),
                hidden=self.levels.threshold * self._hidden(day),
            )
            for day, scan in self.visits
        ]

    def _hidden(self, day: float) -> float:
        since = [max(day - x.end, 0) for x in self.given.treatments if x.start < day]
        return _HIDDEN * 0.5 ** min(min(since) / _FADING, 1) if since else 0.0

    def medium(self, voxel: float, margin: float = _MARGIN) -> tuple[Box, NDArray]:
        """A box around the tumor, and the tissue at its vertices."""
        if (voxel, margin) not in self._media:
            box = self.brain.box(voxel, self._region, margin)
            self._media[voxel, margin] = box, self.brain.tissue(box, self.given.sulci)
        return self._media[voxel, margin]

    def habitat(self, voxel: float, margin: float = _MARGIN, model: Model | None = None) -> Habitat:
        return Habitat(*self.medium(voxel, margin), model or self.given, self.backend)

    def calibrate(self) -> Fit:
        """From the speed that joins the volumes, on the coarsest mesh and then on the finest."""
        radii = np.cbrt([750 / np.pi * visit.millilitres for visit in self.visits])
        speed = np.diff(radii).clip(0).sum() / self.visits[-1].day
        control = np.append(np.log(1.5 * speed + 1e-9), self.rates.usual[1:])
        control = control.clip(*self.rates.bounds())
        problem = Problem(self.habitat(max(self.brain.levels)), self.rates, self.observations, 0)
        for sharpness in (2, 8, None, None):
            unknowns = replace(self.rates, weight=problem.value(control) / _PATCHES)
            problem = replace(problem, unknowns=unknowns)
            control = problem.solve(control, _OPTIMISER, sharpness).control
        fine = control
        if len(self.brain.levels) > 1:
            problem = replace(problem, habitat=self.habitat(self.finest))
            fine = problem.solve(control, replace(_OPTIMISER, iterations=8)).control
        return Fit(fine, control, unknowns.weight)

    def refit(self, fit: Fit, model: Model, seen: list[Observation], usual: NDArray) -> NDArray:
        """The fine control under other assumptions, by how far the coarse one moves."""
        habitat = self.habitat(max(self.brain.levels), model=model)
        problem = Problem(habitat, Rates(usual, fit.weight), seen, 0)
        # What the visits do not determine follows the prior, too slowly for a line search.
        start = fit.coarse + (usual - self.rates.usual) * ~self.informed
        found = problem.solve(start.clip(*self.rates.bounds()), _OPTIMISER).control
        return fit.fine + found - fit.coarse

    @property
    def informed(self) -> NDArray:
        """Which entries of the control have any effect between the visits."""
        end = self.visits[-1].day
        kinds = {x.kind for x in self.given.treatments if x.start < end and x.end >= 0}
        return np.array([True, True, "radiotherapy" in kinds, "chemotherapy" in kinds])


@dataclass(frozen=True, eq=False)
class Outlook:
    """The finest mesh, wide enough for a forecast, and what a scan would show of a state on it."""

    course: Course
    control: NDArray
    days: float
    """After the last visit."""

    @cached_property
    def model(self) -> Model:
        return self.course.rates.model(self.control, self.course.given)

    @cached_property
    def medium(self) -> tuple[Box, NDArray]:
        margin = max(_MARGIN + 1.3 * self.model.front_travel * self.days, front.REACH)
        return self.course.medium(self.course.finest, margin)

    @cached_property
    def problem(self) -> Problem[Rates]:
        course = self.course
        habitat = Habitat(*self.medium, course.given, course.backend)
        return Problem(habitat, course.rates, course.observations, 0)

    @cached_property
    def _drawn(self) -> tuple[NDArray, NDArray, NDArray]:
        """Each vertex's nearest in the tissue, its chance of being outlined, and their sums.

        An outline goes over a thin sulcus, but not into wider fluid.
        """
        habitat, last = self.problem.habitat, self.problem.targets[-1]
        tissue = self.medium[1][..., :2].sum(axis=3) >= 0.5
        closed = Image(ndimage.binary_closing(tissue) | tissue, habitat.box.grid.affine)
        chance, inside = np.maximum(closed.blurred(0.5).data, last.shown[0]), habitat.inside
        nearest = ndimage.distance_transform_edt(~inside, None, False, True)
        nearest = np.ravel_multi_index(nearest, inside.shape)
        return nearest, chance, np.bincount(nearest.ravel(), chance.ravel(), inside.size)

    def millilitres(self, state: NDArray, threshold: float) -> float:
        seen = self._drawn[2][state.ravel() > threshold]
        return float(seen.sum()) * self.medium[0].cell_volume / 1000

    def visible(self, state: NDArray, threshold: float) -> Image:
        """The chance that a scan shows tumor."""
        nearest, chance, _ = self._drawn
        seen = Visibility(threshold, _EDGE)([state]).ravel()[nearest] * chance
        return Image(seen.astype(np.float32), self.medium[0].grid.affine)

    def past(self) -> Iterator[tuple[float, NDArray]]:
        """At each later visit, the state that was simulated, and then the one that restarts."""
        return self.problem.states(self.control)

    def future(
        self, carried: NDArray, model: Model, last: Target, vigour: NDArray | None = None
    ) -> Iterator[tuple[float, NDArray]]:
        """From the `last` visit on."""
        box, tissue = self.medium
        habitat = self.problem.habitat
        if vigour is not None:
            habitat = Habitat(box, tissue, model, self.course.backend, vigour=vigour)
        day = self.course.visits[-1].day
        state = last.restart(habitat)([carried, model.coefficients])
        yield day, state
        yield from habitat.run(model, state, day, day + self.days)
