"""What the two ways of holding data out have in common."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_sibia.growth.model import Levels, Model
from fem_sibia.growth.problem import Problem
from fem_sibia.growth.scan import Scan
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.report import Viewer
from fem_sibia.workflows.forecast.followup import Arrays
from fem_sibia.workflows.tumor.models import ChosenModel


class Fitted(NamedTuple):
    """What one fit of one model predicts."""

    cells: Image
    """Two channels on the mesh: the concentration, and 1 in the tissue."""
    parameters: dict[str, float]

    @classmethod
    def of(cls, problem: Problem, model: Model, state: NDArray) -> "Fitted":
        solver, tumor = problem.solver, problem.targets[-1].shown["tumor"]
        cells = np.stack([solver.concentration(state) * solver.inside, solver.inside], axis=3)
        parameters = solver.typical(model, ["rho", "k", *problem.controls.own], tumor)
        return cls(Image(cells.astype(np.float32), solver.box.grid.affine), parameters)

    def arrays(self) -> Arrays:
        own = {f"parameter_{name}": np.array(x) for name, x in self.parameters.items()}
        return {"cells": self.cells.data, "affine": self.cells.affine} | own

    @classmethod
    def restored(cls, arrays: Mapping[str, NDArray]) -> "Fitted":
        own = {n.partition("_")[2]: float(x) for n, x in arrays.items() if "parameter_" in n}
        return cls(Image(arrays["cells"], arrays["affine"]), own)

    def concentration(self, grid: Grid) -> NDArray:
        """On another grid, without the dip that interpolation would make beside a barrier."""
        cells, cover = np.moveaxis(self.cells.resampled(grid).data, 3, 0)
        return (cells / np.maximum(cover, 1e-3)).clip(0, 1)


@dataclass(frozen=True, eq=False)
class Trial:
    """A scan that the models are to predict, and the fits by which each does that."""

    scan: Scan
    time: float
    """The scan's."""
    levels: Levels
    tissues: Image
    """The healthy ones, where a prediction may show tumor."""
    fits: Sequence[Callable[[ChosenModel], Fitted]]
    """Of n fits, the one with the number i predicts the sectors i, i + n, and so on."""
    viewer: Viewer
    metrics: Mapping[str, object]
    """They say what was held out."""
