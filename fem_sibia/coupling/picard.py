"""The Picard iteration of Scheufele et al., section 4.1: register, invert the tumor, and again."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.coupling.agreement import agreement, distance
from fem_sibia.coupling.mass_effect import MassEffect
from fem_sibia.coupling.matching import FINEST_CONTINUED, Brains, Matching
from fem_sibia.growth.observation import Observation, Scan
from fem_sibia.growth.push import PushPath
from fem_sibia.growth.search import SeedSearch, Tensors
from fem_sibia.imaging import tensors as tensor_fields
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.inverse.minimise import Outcome
from fem_sibia.maps.flows import Deformation, Flow, Shift, Shifted
from fem_sibia.maps.whole import Map
from fem_sibia.parallel.slabs import Slabs
from fem_sibia.registration.domain import Domain
from fem_sibia.settings.couple import CoupleSettings

logger = logging.getLogger(__name__)

Step = tuple[float, float]
"""β_v, and the resolution in millimetres."""

_LEAST_PUSH_BETA = 0.1
"""Below this β_v the anatomical map mimics a push for next to nothing, so γ is kept as it is."""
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
        scan: Scan,
        probes: NDArray,
        mass_effect: MassEffect | None = None,
        tensors: Image | None = None,
    ) -> None:
        self._domain, self._brains, self._settings = domain, brains, settings
        self.search, self._probes, self._given_tensors = search, probes, tensors
        self.scan, self.mass_effect = scan, mass_effect
        self._levels = sorted(brains, reverse=True)
        self._seen = binned(padded(scan.image, min(brains)), min(brains))
        self._finest = brains[min(brains)]
        self._patient = self._finest.patient.sample(probes)
        self._initial = distance(self._finest.atlas.sample(probes), self._patient, domain.comm)
        self.history: list[dict[str, Any]] = []
        self.affine, self.stopped = domain.affine, "beta_v reached its last value"
        self._plan = self._continuation() + self._closing(settings.beta_v)
        self.anatomy = Deformation(domain.box(max(brains)))
        """The map without the push."""
        self._voxels: list[float] = []
        """The level of each of the anatomy's flows."""
        self._matching: Matching | None = None
        self._first_gradient = np.zeros(2)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        if not self.history:
            self.history.append({"iteration": 0} | self._agreement(None))
        while self._plan:
            beta_v, voxel = self._plan.pop(0)
            # 1. Let the tumor push the atlas, or grow in it.
            path = self._push_path(beta_v, voxel)
            matching, velocity = self._enter(voxel, pushing=path is not None)
            seeded = self._seeded_atlas(matching)
            # 2. Register that atlas with the patient, from the last velocity and push.
            velocity, beta_v, registered = self._register(matching, seeded, path, velocity, beta_v)
            del seeded, path
            # 3. Carry the patient's tumor to the atlas.
            observed = self.observation()
            # 4. Find a better seed for it, from the last one.
            inverted = self._invert(matching, observed, beta_v)
            # 5. Measure; the plan says when to stop.
            yield self._record(matching, velocity, beta_v, registered, inverted)
        self._matching = None

    @property
    def share_done(self) -> float:
        """Of the time of all iterations, roughly."""
        done = [row["resolution_mm"] for row in self.history[1:]]
        costs = [1 + 2 / voxel**3 for voxel in (*done, *(voxel for _, voxel in self._plan))]
        return sum(costs[: len(done)]) / sum(costs)

    @property
    def push(self) -> Shift | None:
        return self.mass_effect.shift if self.mass_effect else None

    def deformation(self, push: Shift | None = None) -> Deformation:
        """The whole map but for its affine step, with the push that was found or with another."""
        push = push or self.push
        return Shifted(push, self.anatomy) if push else self.anatomy

    def observation(self, push: Shift | None = None) -> Observation:
        """The patient's tumor, through that map."""
        deformation, push = self.deformation(push), push or self.push
        frames = self._domain.frame, self._domain.affine @ self._domain.frame
        patient, atlas = (frame.astype(np.float32) for frame in frames)
        from_patient, from_atlas = (np.linalg.inv(frame).astype(np.float32) for frame in frames)
        seen = Observation(
            self.scan,
            self._seen,
            lambda points: transform(patient, deformation.push(transform(from_atlas, points))),
            lambda points: transform(atlas, deformation.pull(transform(from_patient, points))),
        )
        if push is None:
            return seen
        return replace(seen, swelling=lambda points: push.swelling(transform(from_atlas, points)))

    def tensors(self) -> Tensors | None:
        """T in the atlas: a patient's tensors come through the present map, and turn with it."""
        given = self._given_tensors
        if given is None:
            return None
        back = None
        if self._settings.tensor_space == "patient":
            back = Map.of(self._domain.affine, self.deformation()).rough_preimage
        return lambda grid: tensor_fields.resample(given, grid, mapping=back)

    def checkpoint(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        """Whole on rank 0."""
        state: dict[str, Any] = {
            "history": self.history,
            "plan": self._plan,
            "voxels": self._voxels,
        }
        arrays = {f"flow_{n}": flow.collect() for n, flow in enumerate(self.anatomy.flows)}
        arrays |= {"affine": self._domain.affine, "first_gradient": self._first_gradient}
        state |= {"stopped": self.stopped, "tumor_stopped": self.search.stopped}
        arrays |= self.mass_effect.arrays() if self.mass_effect else {}
        return state, arrays | self.search.arrays()

    def restore(self, state: dict[str, Any], arrays: dict[str, NDArray]) -> None:
        self.history, self._voxels, self.stopped = (
            state[n] for n in ("history", "voxels", "stopped")
        )
        self._plan = [(beta_v, voxel) for beta_v, voxel in state["plan"]]
        boxes = [self._domain.box(voxel) for voxel in self._voxels]
        flows = tuple(Flow.restored(box, arrays[f"flow_{n}"]) for n, box in enumerate(boxes))
        self.anatomy = Deformation(boxes[-1], flows)
        self._first_gradient = arrays["first_gradient"]
        if self.mass_effect:
            self.mass_effect.restore(arrays)
        if self._settings.estimate and "unknowns_focus" not in arrays:
            # The estimate is made in the last iteration. Format 1 has one with other unknowns.
            self._plan = self._plan or self._closing(self.history[-1]["beta_v"])[-1:]
        elif "control" in arrays:
            self.search.restore(arrays)
            self.search.stopped = state["tumor_stopped"]
            self.search.prepare(self._voxels[-1], self.tensors())

    def _continued_levels(self) -> list[float]:
        return [voxel for voxel in self._levels if voxel > FINEST_CONTINUED] or self._levels[:1]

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

    def _enter(self, voxel: float, pushing: bool) -> tuple[Matching, NDArray]:
        """The problem of a level, and the velocity to start from."""
        flows, last = self.anatomy.flows, None
        if flows and voxel in self._continued_levels():
            flows, last = flows[:-1], flows[-1]
        if self._matching is None or self._matching.voxel != voxel:
            self._matching = None  # frees the last level before the next is made
            self._brains = {v: brains for v, brains in self._brains.items() if v <= voxel}
            brains, finest = self._brains[voxel], voxel == self._levels[-1]
            self._matching = Matching(self._domain, voxel, brains, self._settings, finest)
        if not self.mass_effect:
            self._matching.follow(flows)
        elif pushing:
            self._matching.follow(flows, None, self.mass_effect.surroundings)
        else:
            self._matching.follow(flows, self.push, self.mass_effect.tumor)
        self._voxels = [*self._voxels[: len(flows)], voxel]
        velocity = self._matching.zeros()
        if last:
            velocity[:] = last.velocity(self._matching.box)
        return self._matching, velocity

    @property
    def _seeds_atlas(self) -> bool:
        """Whether the simulated tumor is registered with the patient's, as in the paper.

        A map that may reshape the tumor would explain away the front that ρ and k are read from,
        and would compete with the push.
        """
        return not (self._settings.estimate or self.mass_effect)

    def _seeded_atlas(self, matching: Matching) -> NDArray | None:
        """None while the map is to rest on the healthy tissue alone."""
        if not (self._seeds_atlas and self.search.begun):
            return None
        problem = self.search.problem
        return matching.seeding(problem.habitat)([problem.forward(self.search.control)])

    def _push_path(self, beta_v: float, voxel: float) -> PushPath | None:
        """None if the push is not to change: it is smooth, and the finest levels add nothing."""
        changes = beta_v >= _LEAST_PUSH_BETA and voxel in self._continued_levels()
        if self.mass_effect and (changes or self.push is None):
            return self.mass_effect.path(self.anatomy)
        return None

    def _register(
        self,
        matching: Matching,
        seeded: NDArray | None,
        path: PushPath | None,
        start: NDArray,
        beta_v: float,
    ) -> tuple[NDArray, float, Outcome]:
        """In the continuation, β_v backs off half way to its last value if det J gets too low."""
        closing = len(self._plan) < self._settings.closing_iterations
        last = self.history[-1].get("beta_v", 0.0)
        last = last if last > beta_v else 10 * beta_v
        for attempt in range(_BACK_OFFS + 1):
            if path and self.mass_effect:
                place, end = path.place(self.mass_effect.strength), self.mass_effect.limit(path)
                velocity, place, outcome = matching.solve_pushed(path, place, end, start, beta_v)
                self.mass_effect.move_to(path, place)
            else:
                velocity, outcome = matching.solve(seeded, start, beta_v)
            self.anatomy = matching.base.then(velocity)
            least = self.anatomy.least_determinant
            if closing or self.anatomy.share_below(self._settings.min_determinant) <= _STRAYS:
                break
            if attempt == _BACK_OFFS:
                velocity, beta_v, self.anatomy = start, last, matching.base.then(start)
                break
            beta_v = (last + beta_v) / 2
            logger.info("det J fell to %.3f; β_v backs off to %.3g", least, beta_v)
        if attempt:
            self.stopped = "det J reached its lower bound"
            finer = [(beta_v, v) for v in self._continued_levels()[-1:] if v < matching.voxel]
            self._plan = finer + self._closing(beta_v)
        return velocity, beta_v, outcome

    def _invert(self, matching: Matching, observed: Observation, beta_v: float) -> Outcome | None:
        """None if the map does not need the seed, and is not yet finished."""
        search = self.search
        if not self._seeds_atlas and self._plan:
            return None
        tensors = self.tensors()
        if not search.begun:
            search.begin(observed, tensors)
            if self._seeds_atlas:
                start = search.problem, search.control, matching.zeros(), beta_v
                self._first_gradient = matching.gradient_norms(*start)
        if not self._seeds_atlas:
            return list(search.descend(observed, tensors))[-1]
        search.prepare(matching.voxel, tensors)
        return search.solve(observed)

    def _record(
        self,
        matching: Matching,
        velocity: NDArray,
        beta_v: float,
        registered: Outcome,
        inverted: Outcome | None,
    ) -> dict[str, Any]:
        search, tumor = self.search, None
        if search.begun:
            tumor = search.problem.habitat.slabs(search.problem.forward(search.control))
        if self._seeds_atlas:
            norms = matching.gradient_norms(search.problem, search.control, velocity, beta_v)
        else:  # the two problems are apart, and TAO has each one's gradient
            first, norms = np.transpose(
                [inverted.slopes if inverted else (0, 0), registered.slopes]
            )
            self._first_gradient = np.where(self._first_gradient > 0, self._first_gradient, first)
        first = np.maximum(self._first_gradient, 1e-300)
        row = {"iteration": len(self.history), "beta_v": beta_v, "resolution_mm": matching.voxel}
        row |= self._agreement(tumor)
        row |= {
            "relative_gradient": float(np.hypot(*norms) / np.hypot(*first)),
            "relative_gradient_v": float(norms[1] / first[1]),
            "min_det": self.anatomy.least_determinant,
            "registration_iterations": registered.iterations,
            "tumor_iterations": inverted.iterations if inverted else 0,
        }
        if self.mass_effect:
            row["mass_effect"] = self.mass_effect.strength
        if self._settings.estimate:
            row |= {
                "rho": search.model().rho,
                "total_diffusivity": search.model().total_diffusivity,
            }
        self.history.append(row)
        return row

    def _agreement(self, tumor: Slabs | None) -> dict[str, float]:
        points = self.deformation().pull(self._probes)
        values = np.zeros((len(points), 1), np.float32)
        if tumor is not None:
            values = tumor.seen_from(self._domain.affine @ self._domain.frame).sample(points)
        tissues = self._finest.atlas.sample(points)[:, :3]
        found = agreement(
            tissues, values.clip(0, 1), self._patient, self._initial, self._domain.comm
        )
        return {name: found[name] for name in ("mu_brain", "dice_brain", "mu_tumor", "dice_tumor")}
