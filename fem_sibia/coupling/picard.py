"""The Picard iteration of Scheufele et al., section 4.1: register, invert the tumor, and again."""

import logging
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.coupling.agreement import agreement, distance
from fem_sibia.coupling.matching import Brains, Matching
from fem_sibia.growth.search import Observation, SeedSearch, Tensors
from fem_sibia.imaging import tensors as tensor_fields
from fem_sibia.imaging.image import Image, transform
from fem_sibia.inverse.minimise import Outcome
from fem_sibia.maps.flows import Deformation, Flow
from fem_sibia.maps.whole import Map
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration.domain import Domain
from fem_sibia.settings.couple import CoupleSettings

logger = logging.getLogger(__name__)

Step = tuple[float, float]
"""β_v, and the resolution in millimetres."""

_FINEST_CONTINUED = 1.4
"""Millimetres. On finer levels each iteration adds a velocity, which is small and quick."""
_BACK_OFFS = 4
_STRAYS = 5e-4
"""The share of cells below the bound on det J that is left for the final smoothing to lift."""


class Picard:
    """Iterate over it to solve. `probes` are the points of the box where agreement is measured.

    `brains` has the images of each level, and `tensors` are T in the patient's world or the
    atlas's, as the settings say. Everything is collective.
    """

    def __init__(
        self,
        domain: Domain,
        brains: dict[float, Brains],
        search: SeedSearch,
        settings: CoupleSettings,
        probes: NDArray,
        tensors: Image | None = None,
    ) -> None:
        self._domain, self._brains, self._settings = domain, brains, settings
        self.search, self._probes, self._given_tensors = search, probes, tensors
        self._levels = sorted(brains, reverse=True)
        self._finest = brains[min(brains)]
        self._patient = self._finest.patient.sample(probes)
        self._initial = distance(self._finest.atlas.sample(probes), self._patient, domain.comm)
        self.history: list[dict[str, Any]] = []
        self.affine, self.stopped = domain.affine, "beta_v reached its last value"
        self._plan = self._continuation() + self._closing(settings.beta_v)
        self.deformation = Deformation(domain.box(max(brains)))
        self._voxels: list[float] = []
        """The level of each of the deformation's flows."""
        self._matching: Matching | None = None
        self._first_gradient = np.ones(2)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        if not self.history:
            self.history.append({"iteration": 0} | self._agreement(None))
        while self._plan:
            beta_v, voxel = self._plan.pop(0)
            matching, velocity = self._enter(voxel)
            # 1. Grow the tumor in the atlas.
            seeded = self._seeded_atlas(matching)
            # 2. Register that atlas with the patient, from the last velocity.
            velocity, beta_v, registered = self._register(matching, seeded, velocity, beta_v)
            del seeded
            # 3. Carry the patient's tumor to the atlas.
            observed = self.observation()
            # 4. Find a better seed for it, from the last one.
            inverted = self._invert(matching, observed, beta_v)
            # 5. Measure; the plan says when to stop.
            yield self._record(matching, velocity, beta_v, registered, inverted)
        self._matching = None

    def observation(self) -> Observation:
        """The patient's tumor, through the present map."""
        patient, deformation = self._finest.patient, self.deformation
        tumor = Slabs(patient.layers, np.ascontiguousarray(patient.data[..., 3:]), patient.affine)
        to_box = np.linalg.inv(self._domain.affine @ self._domain.frame).astype(np.float32)
        return lambda points: tumor.sample(deformation.push(transform(to_box, points)))[:, 0]

    def tensors(self) -> Tensors | None:
        """T in the atlas: a patient's tensors come through the present map, and turn with it."""
        given = self._given_tensors
        if given is None:
            return None
        back = None
        if self._settings.tensor_space == "patient":
            back = Map.of(self._domain.affine, self.deformation).rough_preimage
        return lambda grid: tensor_fields.resample(given, grid, mapping=back)

    def checkpoint(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        """Whole on rank 0."""
        state: dict[str, Any] = {
            "history": self.history,
            "plan": self._plan,
            "voxels": self._voxels,
        }
        arrays = {f"flow_{n}": flow.collect() for n, flow in enumerate(self.deformation.flows)}
        arrays |= {"affine": self._domain.affine, "first_gradient": self._first_gradient}
        state |= {"stopped": self.stopped, "tumor_stopped": self.search.stopped}
        return state, arrays | self.search.arrays()

    def restore(self, state: dict[str, Any], arrays: dict[str, NDArray]) -> None:
        self.history, self._voxels, self.stopped = (
            state[n] for n in ("history", "voxels", "stopped")
        )
        self._plan = [(beta_v, voxel) for beta_v, voxel in state["plan"]]
        boxes = [self._domain.box(voxel) for voxel in self._voxels]
        flows = tuple(Flow.restored(box, arrays[f"flow_{n}"]) for n, box in enumerate(boxes))
        self.deformation = Deformation(boxes[-1], flows)
        self._first_gradient = arrays["first_gradient"]
        self.search.restore(arrays)
        self.search.stopped = state["tumor_stopped"]
        self.search.prepare(self._voxels[-1], self.tensors())

    def _continued_levels(self) -> list[float]:
        return [voxel for voxel in self._levels if voxel > _FINEST_CONTINUED] or self._levels[:1]

    def _continuation(self) -> list[Step]:
        """β_v falls tenfold at a time. Only the last two values need the finer level."""
        first, last = self._settings.beta_v_start, self._settings.beta_v
        count = math.ceil(math.log10(first / last) - 1e-9)
        values, levels = [first / 10**n for n in range(count)] + [last], self._continued_levels()
        return [(beta, levels[0 if n < count - 1 else -1]) for n, beta in enumerate(values)]

    def _closing(self, beta_v: float) -> list[Step]:
        finer = [voxel for voxel in self._levels[::-1] if voxel < self._continued_levels()[-1]]
        levels, count = finer or self._levels[-1:], self._settings.closing_iterations
        return [(beta_v, levels[min(n, len(levels) - 1)]) for n in reversed(range(count))]

    def _enter(self, voxel: float) -> tuple[Matching, NDArray]:
        """The problem of a level, and the velocity to start from."""
        flows, last = self.deformation.flows, None
        if flows and voxel in self._continued_levels():
            flows, last = flows[:-1], flows[-1]
        if self._matching is None or self._matching.voxel != voxel:
            self._matching = None  # frees the last level before the next is made
            self._brains = {v: brains for v, brains in self._brains.items() if v <= voxel}
            self._matching = Matching(self._domain, voxel, self._brains[voxel], self._settings)
        self._matching.follow(flows)
        self._voxels = [*self._voxels[: len(flows)], voxel]
        velocity = self._matching.zeros()
        if last:
            velocity[:] = last.velocity(self._matching.box)
        return self._matching, velocity

    def _seeded_atlas(self, matching: Matching) -> NDArray | None:
        """None while the map is to rest on the healthy tissue alone.

        That is before there is a seed, and whenever ρ and k are unknown: a map that may reshape
        the tumor would explain away the very front that they are read from.
        """
        if len(self.history) == 1 or self._settings.estimate:
            return None
        problem = self.search.problem
        return matching.seeding(problem.habitat)([problem.forward(self.search.control)])

    def _register(
        self, matching: Matching, seeded: NDArray | None, start: NDArray, beta_v: float
    ) -> tuple[NDArray, float, Outcome]:
        """In the continuation, β_v backs off half way to its last value if det J gets too low."""
        closing = len(self._plan) < self._settings.closing_iterations
        last = self.history[-1].get("beta_v", 0.0)
        last = last if last > beta_v else 10 * beta_v
        for attempt in range(_BACK_OFFS + 1):
            velocity, outcome = matching.solve(seeded, start, beta_v)
            self.deformation = matching.base.then(velocity)
            least = self.deformation.least_determinant
            if closing or self.deformation.share_below(self._settings.min_determinant) <= _STRAYS:
                break
            if attempt == _BACK_OFFS:
                velocity, beta_v, self.deformation = start, last, matching.base.then(start)
                break
            beta_v = (last + beta_v) / 2
            logger.info("det J fell to %.3f; β_v backs off to %.3g", least, beta_v)
        if attempt:
            self.stopped = "det J reached its lower bound"
            finer = [(beta_v, v) for v in self._continued_levels()[-1:] if v < matching.voxel]
            self._plan = finer + self._closing(beta_v)
        return velocity, beta_v, outcome

    def _invert(self, matching: Matching, observed: Observation, beta_v: float) -> Outcome:
        search, tensors = self.search, self.tensors()
        if len(self.history) == 1:
            search.begin(observed, tensors)
            start = search.problem, search.control, matching.zeros(), beta_v
            self._first_gradient = np.maximum(matching.gradient_norms(*start), 1e-300)
        search.prepare(matching.voxel, tensors)
        return search.solve(observed)

    def _record(
        self, matching: Matching, velocity: NDArray, beta_v: float, *outcomes: Outcome
    ) -> dict[str, Any]:
        problem, control = self.search.problem, self.search.control
        norms = matching.gradient_norms(problem, control, velocity, beta_v)
        row = {"iteration": len(self.history), "beta_v": beta_v, "resolution_mm": matching.voxel}
        row |= self._agreement(problem.habitat.slabs(problem.forward(control)))
        row |= {
            "relative_gradient": float(np.hypot(*norms) / np.hypot(*self._first_gradient)),
            "relative_gradient_v": float(norms[1] / self._first_gradient[1]),
            "min_det": self.deformation.least_determinant,
            "registration_iterations": outcomes[0].iterations,
            "tumor_iterations": outcomes[1].iterations,
        }
        if self._settings.estimate:
            model = problem.model(control)
            row |= {"rho": model.rho, "total_diffusivity": model.total_diffusivity}
        self.history.append(row)
        return row

    def _agreement(self, tumor: Slabs | None) -> dict[str, float]:
        points = self.deformation.pull(self._probes)
        values = np.zeros((len(points), 1), np.float32)
        if tumor is not None:
            values = tumor.seen_from(self._domain.affine @ self._domain.frame).sample(points)
        tissues = self._finest.atlas.sample(points)
        found = agreement(
            tissues, values.clip(0, 1), self._patient, self._initial, self._domain.comm
        )
        return {name: found[name] for name in ("mu_brain", "dice_brain", "mu_tumor", "dice_tumor")}
