"""The Picard iteration of Scheufele et al., section 4.1: register, invert the tumor, and again."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.coupling.agreement import agreement, distance
from fem_sibia.coupling.schedule import Schedule, Step
from fem_sibia.coupling.strategy import CouplingStrategy
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.mechanics import LoadStep
from fem_sibia.growth.observation import shown
from fem_sibia.growth.search import SeedSearch, Tensors
from fem_sibia.imaging import tensors as tensor_fields
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.midline import MidlineShift
from fem_sibia.inverse.minimise import Outcome
from fem_sibia.maps.flows import Deformation, Flow, Shifted
from fem_sibia.maps.whole import Map
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.stages import Pair, Registration
from fem_sibia.settings.couple import CoupleSettings

logger = logging.getLogger(__name__)

_BACK_OFFS = 4
_STRAYS = 5e-4
"""The share of cells below the bound on det J that is left for the final smoothing to lift."""


class Picard:
    """Iterate over it to solve. `probes` are the points of the box where agreement is measured.

    `pairs` has the images of each level, `seen` is the tumor in the patient's world, and `tensors`
    are T in that world or the atlas's, as the settings say. Everything is collective.
    """

    def __init__(
        self,
        domain: Domain,
        pairs: dict[float, Pair],
        search: SeedSearch,
        strategy: CouplingStrategy,
        seen: MappedScan,
        settings: CoupleSettings,
        probes: NDArray,
        tensors: Image | None = None,
    ) -> None:
        self._domain, self._pairs, self._settings, self._seen = domain, pairs, settings, seen
        self.search, self.strategy = search, strategy
        self._probes, self._given_tensors = probes, tensors
        self._atlas, self._patient = (
            pairs[min(pairs)].moving,
            pairs[min(pairs)].fixed.sample(probes),
        )
        self._initial = distance(self._atlas.sample(probes), self._patient, domain.comm)
        self.affine, self.stopped = domain.affine, "beta_v reached its last value"
        self._to_atlas = domain.affine @ domain.frame
        self._schedule = Schedule(list(pairs), settings)
        self.anatomy = Deformation(domain.box(max(pairs)))
        """The map without the mass effect."""
        self._level: Registration | None = None
        self._first_slopes = np.zeros(2)
        self.history: list[dict[str, Any]] = [{"iteration": 0} | self._agreement()]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        steps = self._schedule
        while steps.steps:
            step = steps.steps.pop(0)
            # 1. The tumor displaces the atlas, or lies in it.
            self.strategy.prepare(self.anatomy, steps.seeks_mass_effect(step))
            # 2. Register that atlas with the patient, from the last velocity.
            step, registered = self._register(step)
            # 3. Carry the patient's tumor to the atlas.
            seen = self.mapped_scan()
            # 4. Find a better seed for it, from the last one, and grow that.
            inverted = self.search.follow(seen, step.voxel, self.tensors(), last=not steps.steps)
            if not steps.is_closing:
                shift = self.midline_shift()
                self.anatomy = self.strategy.explain(shift, self.anatomy, steps.closes_next)
            self.strategy.follow(self.search)
            # 5. Measure; the schedule says when to stop.
            yield self._record(step, inverted, registered)
        self._level = None

    @property
    def share_done(self) -> float:
        """Of the time of all iterations, roughly."""
        done = [row["resolution_mm"] for row in self.history[1:]]
        costs = [1 + 2 / voxel**3 for voxel in (*done, *(x.voxel for x in self._schedule.steps))]
        return sum(costs[: len(done)]) / sum(costs)

    def deformation(self, load: LoadStep | None = None) -> Deformation:
        """The whole map but for its affine step, with the mass effect found or with another."""
        load = load or self.strategy.load
        return Shifted(load.shift.seen_from(self._to_atlas), self.anatomy) if load else self.anatomy

    def mapped_scan(self, load: LoadStep | None = None) -> MappedScan:
        """The patient's tumor, through that map."""
        deformation, load = self.deformation(load), load or self.strategy.load
        frames = self._domain.frame, self._to_atlas
        patient, atlas = (frame.astype(np.float32) for frame in frames)
        from_patient, from_atlas = (np.linalg.inv(frame).astype(np.float32) for frame in frames)
        return replace(
            self._seen,
            to_scan=lambda x: transform(patient, deformation.push(transform(from_atlas, x))),
            from_scan=lambda x: transform(atlas, deformation.pull(transform(from_patient, x))),
            swelling=load.shift.swelling if load else self._seen.swelling,
        )

    def midline_shift(self) -> MidlineShift:
        """In the patient's world, by the whole map."""
        deformation, into = self.deformation(), np.linalg.inv(self._to_atlas).astype(np.float32)
        return self.search.brain.walls.midline.shift(
            lambda x: transform(self._domain.frame, deformation.push(transform(into, x)))
        )

    def tensors(self) -> Tensors | None:
        """T in the atlas: a patient's tensors come through the present map, and turn with it."""
        given, back = self._given_tensors, None
        if given is None:
            return None
        if self._settings.tensor_space == "patient":
            back = Map.of(self.affine, self.deformation()).rough_preimage
        return lambda grid: tensor_fields.resample(given, grid, mapping=back)

    def checkpoint(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        """Whole on rank 0."""
        flows, per_cell = self.anatomy.flows, self._domain.backend.voxels_per_cell
        state = {"history": self.history, "plan": self._schedule.steps, "stopped": self.stopped}
        state["voxels"] = [flow.spacing / per_cell for flow in flows]
        arrays = {f"flow_{n}": flow.collect() for n, flow in enumerate(flows)}
        arrays |= {"affine": self.affine, "first_slopes": self._first_slopes}
        return state, arrays | self.strategy.arrays() | self.search.arrays()

    def restore(self, state: dict[str, Any], arrays: dict[str, NDArray]) -> None:
        self.history, self.stopped, voxels = (state[n] for n in ("history", "stopped", "voxels"))
        # Only the last step leaves a whole estimate, so a finished schedule repeats it.
        last = self._schedule.closing(self.history[-1]["beta_v"])[-1:]
        self._schedule.steps = [Step(*step) for step in state["plan"]] or last
        boxes = [self._domain.box(voxel) for voxel in voxels]
        flows = tuple(Flow.restored(box, arrays[f"flow_{n}"]) for n, box in enumerate(boxes))
        self.anatomy = Deformation(boxes[-1], flows)
        self._first_slopes = arrays.get("first_slopes", self._first_slopes)
        # The seed's problem needs a map, and the mass effect the seed: the outline's comes first.
        self.strategy.restore(arrays, self.anatomy)
        self.search.restore(arrays, self.mapped_scan(), voxels[-1], self.tensors())
        if self.search.begun:
            self.strategy.follow(self.search)

    def _register(self, step: Step) -> tuple[Step, Outcome]:
        """In the continuation, β_v backs off half way to its last value if det J gets too low."""
        if self._level is None or self._level.voxel != step.voxel:
            self._level = None  # frees the last level before the next is made
            self._pairs = {v: pair for v, pair in self._pairs.items() if v <= step.voxel}
            self._level = Registration(self._domain, step.voxel, self._pairs[step.voxel])
        schedule, before, start = self._schedule, self.anatomy, None
        if before.flows and step.voxel in schedule.continued:
            before, start = Deformation(before.box, before.flows[:-1]), before.flows[-1]
        last = self.history[-1].get("beta_v", 0.0)
        last = last if last > step.beta_v else 10 * step.beta_v
        for attempt in range(_BACK_OFFS + 1):
            stage = schedule.stage(step, pushing=self.strategy.scalar is not None)
            found, outcome, *_ = self._level.solve(stage, before, self.strategy, start)
            if schedule.is_closing or found.share_below(self._settings.min_determinant) <= _STRAYS:
                self.anatomy = found
                break
            beta_v = last if attempt == _BACK_OFFS else (last + step.beta_v) / 2
            step = Step(beta_v, step.voxel)
            logger.info(
                "det J fell to %.3f; β_v backs off to %.3g", found.least_determinant, beta_v
            )
        if attempt:
            self.stopped = "det J reached its lower bound"
            schedule.end_continuation(step)
        return step, outcome

    def _record(self, step: Step, inverted: Outcome, registered: Outcome) -> dict[str, Any]:
        first, slopes = np.transpose([inverted.slopes, registered.slopes])
        self._first_slopes = np.where(self._first_slopes > 0, self._first_slopes, first)
        relative = slopes / np.maximum(self._first_slopes, 1e-300)
        model, load = self.search.model(), self.strategy.load
        row = {"iteration": len(self.history), "beta_v": step.beta_v, "resolution_mm": step.voxel}
        row |= self._agreement() | {
            "relative_gradient": float(relative.max()),
            "relative_gradient_v": float(relative[1]),
            "min_det": self.anatomy.least_determinant,
            "registration_iterations": registered.iterations,
            "tumor_iterations": inverted.iterations,
            "rho": model.rho,
            "total_diffusivity": model.total_diffusivity,
            "mass_effect": load.strength if load else 0.0,
        }
        self.history.append(row)
        return row

    def _agreement(self) -> dict[str, float]:
        points = self.deformation().pull(self._probes)
        values = np.zeros((len(points), 1), np.float32)
        if self.search.begun:
            tumor = shown(self.search.concentration(), self._seen.levels)[0]
            values[:, 0] = tumor.sample(transform(self._to_atlas.astype(np.float32), points))
        tissues = self._atlas.sample(points)[:, :3]
        found = agreement(tissues, values, self._patient, self._initial, self._domain.comm)
        return {name: found[name] for name in ("mu_brain", "dice_brain", "mu_tumor", "dice_tumor")}
