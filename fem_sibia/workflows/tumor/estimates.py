"""What the public problems return: values by name, and fields as DOLFINx functions."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.growth.problem import Problem
from fem_sibia.imaging.image import Image
from fem_sibia.io import objects
from fem_sibia.maps.whole import Map

if TYPE_CHECKING:
    from dolfinx.fem import Function
    from dolfinx.mesh import Mesh


class Estimate:
    """A tumor at one point of a problem's objective. Its fields are made when they are first used,
    which is collective.

    Attributes:
        values: ρ as "rho", k as "k", and each of the model's own parameters that is a number.
        seed: The Gaussians that the tumor grew from, with `centres`, `sigmas` and `weights`.
        metrics: The figures that the command would report, where a whole solve has found them.
    """

    def __init__(
        self, problem: Problem, control: NDArray, metrics: Mapping[str, Any] | None = None
    ) -> None:
        self._problem, self._control = problem, control
        self._model = model = problem.controls.model(control)
        numbers = {n: x for n, x in model.parameters.items() if not isinstance(x, Image)}
        self.values = {"rho": model.rho, "k": model.total_diffusivity} | numbers
        self.seed, self.metrics = problem.controls.seed(control), dict(metrics or {})

    @cached_property
    def mesh(self) -> "Mesh":
        """Cubes over the tissue around the tumor, in RAS millimetres."""
        solver = self._problem.solver
        return objects.cubes_over(
            solver.gathered(solver.inside), solver.box.spacing, solver.box.comm
        )

    @cached_property
    def fields(self) -> dict[str, "Function"]:
        """The "concentration" and the "seed", any species, and any parameter that is a field."""
        solver, state = self._problem.solver, self._problem.state(self._control)
        images = {
            "concentration": solver.image(state),
            "seed": solver.gathered(solver.seeded(self.seed)),
        }
        images |= {n: x for n, x in self._model.parameters.items() if isinstance(x, Image)}
        images |= solver.species(state)
        return {name: objects.function_of(x, name, self.mesh) for name, x in images.items()}

    @property
    def concentration(self) -> "Function":
        """The tumor's cells at the time of the scan."""
        return self.fields["concentration"]


class CoupledState:
    """The tumor and the map after one Picard iteration. Its fields are made when they are first
    used, which is collective.

    Attributes:
        metrics: This iteration's row of a run's history or, from `solve`, the run's figures.
        tumor: The `Estimate` of the tumor in the atlas.
        values: Its values.
    """

    def __init__(
        self, tumor: Estimate, grown: Image, whole: Map, brain: Image, comm: MPI.Comm
    ) -> None:
        self.tumor, self.metrics, self.values = tumor, tumor.metrics, tumor.values
        self._grown, self._map, self._brain, self._comm = grown, whole, brain, comm

    @cached_property
    def mesh(self) -> "Mesh":
        """Cubes over the patient's brain, in its RAS millimetres."""
        return objects.cubes_over(self._brain, float(self._brain.grid.spacing.min()), self._comm)

    @cached_property
    def concentration(self) -> "Function":
        """The simulated tumor, carried to the patient."""
        carried = self._map.pull(self._grown, self._brain.grid)
        return objects.function_of(carried, "concentration", self.mesh)

    @cached_property
    def displacement(self) -> "Function":
        """u, such that the patient's point x lies at x + u(x) in the atlas. In RAS millimetres."""
        grid = self._brain.grid
        wide = grid.part(np.full(3, -2), np.add(grid.shape, 2))
        field = Image(self._map.displacement(wide), wide.affine)
        return objects.function_of(field, "displacement", self.mesh)
