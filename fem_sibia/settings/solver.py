"""The settings that every command with a finite element solve has."""

from dataclasses import dataclass
from typing import Literal

from fem_sibia.settings.base import Settings, option


@dataclass(frozen=True, kw_only=True)
class SolverSettings(Settings):
    resolution: float | None = option(
        None,
        "the finest resolution of the solve, in mm (default: the finest spacing of the image, "
        "but no finer than 1 mm; register follows two finer scans down to 0.5 mm)",
        minimum=0.1,
        maximum=16,
    )
    backend: Literal["matrix-free", "hexahedra", "tetrahedra"] = option(
        "matrix-free", "threaded kernels, or DOLFINx's assembly on one of two meshes (far slower)"
    )
    precision: Literal["float32", "float64"] = option(
        "float32", "of the matrix-free kernels; assembly is always in float64"
    )
    memory_budget: float | None = option(
        None,
        "GB of states that a time loop may store for its adjoint, over all ranks (default: 1, "
        "and more in proportion in float64 and below 1 mm)",
        above=0,
    )

    def replaceable_forms(self) -> list[str]:
        """Those of a caller's `Forms` that a run with these settings would use."""
        return []
