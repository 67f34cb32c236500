"""The registration of two images by a sequence of velocities, from coarse to fine."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from fem_sibia.backends.choice import Backend
from fem_sibia.inverse.tape import Field, NamedObjective
from fem_sibia.maps.bound import enforce_bound
from fem_sibia.maps.flows import Deformation, Flow
from fem_sibia.maps.whole import Map
from fem_sibia.registration.domain import Hierarchy, ImageDomain
from fem_sibia.registration.stages import Pair, Registration, Source, Stage
from fem_sibia.settings.forms import Forms
from fem_sibia.settings.transport import TransportSettings
from fem_sibia.workflows import resources, schedule
from fem_sibia.workflows.public import as_guest
from fem_sibia.workflows.transport.images import ImagePair
from fem_sibia.workflows.transport.result import TransportResult

logger = logging.getLogger(__name__)


class TransportProblem:
    """Find the smooth, invertible map that carries one image onto another. Nothing is written.

    An image φ that flows with a velocity v obeys ∂φ/∂t + v·∇φ = 0. `solve` finds one stationary
    velocity after another, each of which lowers the misfit that the earlier ones have left. With
    several ranks, each gives the whole images, and every method is collective.

    Args:
        moving: A 2D or 3D image, as a NumPy array, a nibabel image or a path.
        fixed: The image to carry it onto. It may have another grid in the same space.
        spacing: The distance between the voxels of an array: one number, or one for each axis.
            By default it is 1. An array's first voxel lies at the origin.
        settings: The misfit, the regularisation and the effort.
        forms: Your own `misfit`, `flux` or `regulariser`.
        comm: The ranks that share the solve. By default they are all ranks.
    """

    def __init__(
        self,
        moving: Any,
        fixed: Any,
        *,
        spacing: ArrayLike | None = None,
        settings: TransportSettings | None = None,
        forms: Forms | None = None,
        comm: MPI.Comm | None = None,
    ) -> None:
        settings, comm = settings or TransportSettings(), comm or MPI.COMM_SELF
        images = ImagePair.read(moving, fixed, spacing, settings.resolution)
        name = settings.backend
        if images.dimension == 2 and name == "matrix-free":  # whose sweeps are three-dimensional
            name = "hexahedra"
        backend = Backend.of(replace(settings, backend=name, resolution=None), comm, forms)
        stages = schedule.between_images(settings, images.size)
        domain = ImageDomain(
            images.fixed, images.dimension, [x.voxel for x in stages], backend, comm
        )
        resources.require_voxels(domain.voxels, images.dimension, backend, comm)
        self._images, self._least_determinant = images, settings.min_determinant
        self._domain: Hierarchy = domain
        self._stages, self._scale = stages, 1 / images.resolution
        self._pair: Callable[[Stage], Pair] = lambda x: images.level(domain, x.voxel, x.blur)

    @classmethod
    def prepared(
        cls, domain: Hierarchy, stages: list[Stage], pair: Callable[[Stage], Pair], scale: float
    ) -> "TransportProblem":
        """A problem for `register`, which prepares its brains itself and takes the `velocities`.

        `pair` returns the images of a stage's level. The domain's lengths are `scale` times the
        caller's.
        """
        problem = cls.__new__(cls)
        problem._domain, problem._stages, problem._pair, problem._scale = (
            domain,
            stages,
            pair,
            scale,
        )
        return problem

    @as_guest()
    def solve(self) -> TransportResult:
        """Find all the velocities, and return the map that they make together."""
        history = []
        for deformation, row in self.velocities():  # noqa: B007
            history.append({name.removesuffix("_mm"): value for name, value in row.items()})
        return self._result(deformation, history)

    def velocities(self, done: Sequence[Flow] = ()) -> Iterator[tuple[Deformation, dict[str, Any]]]:
        """After each further velocity, the map so far and that velocity's row of the history."""
        stages = self._stages
        deformation = Deformation(self._domain.box(stages[-1].voxel), tuple(done))
        for voxel, group in groupby(stages[len(done) :], lambda stage: stage.voxel):
            own = list(group)
            level = Registration(self._domain, voxel, self._pair(own[0]))
            for stage in own:
                deformation, outcome, misfit, steps = level.solve(stage, deformation, Source())
                count, first, last = len(deformation.flows), outcome.values[0], outcome.values[-1]
                row: dict[str, Any] = {"stage": count, "resolution_mm": voxel / self._scale}
                row |= {"iterations": outcome.iterations, "objective_before": first}
                row |= {"objective_after": last, "misfit": misfit, "time_steps": steps}
                logger.info(
                    "velocity %d of %d, at %g mm: objective down %.1f%% in %d iterations (%s)",
                    *(count, len(stages), row["resolution_mm"], 100 * (1 - last / (first or 1))),
                    *(outcome.iterations, outcome.stopped),
                )
                yield deformation, row | {"stopped": outcome.stopped}
            del level, outcome

    @cached_property
    @as_guest()
    def objective(self) -> NamedObjective:
        """The misfit and the regularisation of a single velocity, at the images' own resolution.

        It is a `pyadjoint.ReducedFunctional` in double precision, which `solve` leaves alone. Its
        one control, "velocity", holds the sine coefficients of ṽ in αv − βΔv = ṽ, and starts at 0.
        """
        stage = replace(next(x for x in self._stages if x.voxel == 1), repeatable=True)
        domain = self._domain.with_backend(replace(self._domain.backend, precision="float64"))
        level = Registration(domain, stage.voxel, self._pair(stage))
        self._smoothing = level.smoothing(stage)
        terms = level.terms(stage, Deformation(domain.box(stage.voxel)), Source(), self._smoothing)
        start = Field(self._smoothing.zeros(), domain.comm)
        return NamedObjective(lambda controls: terms(controls["velocity"]), {"velocity": start})

    @as_guest()
    def result(self, point: Any) -> TransportResult:
        """The map of the single velocity at a point of `objective`, such as a minimiser's."""
        (control,) = self.objective.point(point)
        deformation = Deformation(self._domain.box(1.0)).then(self._smoothing([control.array]))
        return self._result(deformation.on(self._domain.box(self._stages[-1].voxel)), [])

    def _result(self, deformation: Deformation, history: list[dict[str, Any]]) -> TransportResult:
        whole = Map.of(np.eye(4), deformation)
        enforce_bound(whole.u, self._least_determinant)
        return TransportResult(self._images, whole, history)
