"""What a `TransportProblem` finds, as arrays and as DOLFINx functions."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.imaging.image import transform
from fem_sibia.maps.whole import Map
from fem_sibia.parallel.box import Box
from fem_sibia.parallel.slabs import in_shares
from fem_sibia.workflows.transport.images import ImagePair

if TYPE_CHECKING:
    from dolfinx.fem import Function


class TransportResult:
    """The map x → x + u(x), which takes each point of the fixed image to its match in the moving.

    The functions live on a mesh of quadrilaterals or hexahedra, whose vertices are the fixed
    image's voxel centres in the world. They are made when the first one is asked for, which all
    ranks must do together.

    Attributes:
        warped_array: The moving image at x + u(x), on the fixed image's grid. Each rank has all.
        l2_ratio: The L2 norm of the images' difference, as a share of what it was without the map.
        history: For each velocity, its resolution, its iterations, its objective before and after,
            and why it stopped.
    """

    def __init__(self, images: ImagePair, whole: Map, history: Sequence[dict[str, Any]]) -> None:
        grid, self._comm = images.fixed.grid, whole.comm
        shape = grid.shape[: images.dimension]
        self._to_world = images.to_world @ grid.affine
        displacement = in_shares(grid, self._comm, whole.displacement).data
        self._displacement = images.resolution * displacement[..., : len(shape)].reshape(*shape, -1)
        cells = np.maximum(np.subtract(grid.shape, 1), 1)
        centres = grid.part(first := (np.array(grid.shape) > 1) / 2, first + cells)
        self._determinant = whole.determinant().resampled(centres).data.reshape(cells[: len(shape)])
        warped, before = images.warped(displacement), images.distance(images.warped(0.0))
        self.warped_array: NDArray = warped.reshape(shape)
        self.l2_ratio = images.distance(warped) / before if before else 0.0
        self.history = list(history)

    @property
    def warped(self) -> "Function":
        """The moving image at x + u(x), with its own intensities, as a continuous function."""
        return self._functions["warped"]

    @property
    def displacement(self) -> "Function":
        """u, along the world's axes and in its unit, as a continuous vector function."""
        return self._functions["displacement"]

    @property
    def determinant(self) -> "Function":
        """det J of the map in each cell: a volume in the moving image over that in the fixed."""
        return self._functions["determinant"]

    @cached_property
    def _functions(self) -> dict[str, "Function"]:
        from fem_sibia.backends.assembled.lattice import BoxMesh

        box = Box(self._comm, self._determinant.shape, 1.0)
        mesh, vertices, cells = BoxMesh(box, False), box.vertex_columns, box.cell_columns
        vectors = mesh.vertices((box.dimension,))
        functions = {
            "warped": mesh.vertices().function(self.warped_array[vertices.patch]),
            "displacement": vectors.function(self._displacement[vertices.patch]),
            "determinant": mesh.cubes().function(self._determinant[cells.patch]),
        }
        for name, function in functions.items():
            function.name = name
        # The lattices have found their unknowns by index, so the mesh may now move into the world.
        mesh.mesh.geometry.x[:] = transform(self._to_world, mesh.mesh.geometry.x)
        return functions
