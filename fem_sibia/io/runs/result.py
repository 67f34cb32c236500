"""What a public function returns of its run."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.fields import read_field
from fem_sibia.io.images.headers import read_header
from fem_sibia.io.images.volumes import read_image
from fem_sibia.io.text import read_json
from fem_sibia.settings.base import suggestion

if TYPE_CHECKING:
    import dolfinx
    import nibabel
    from mpi4py.MPI import Comm

_SUFFIX = ".nii.gz"
_SPACING = 2.0
_TUMOR_STEPS = ("map", "couple")
"""The folders in which `mesh` and `plan` simulate the tumor."""


@dataclass(frozen=True)
class Result:
    """A finished run, which serves as the path of its folder. Its record is `result.json` there."""

    folder: Path
    metrics: dict[str, Any]
    history: list[dict[str, Any]] = field(repr=False)
    warnings: list[str]
    stopped: Any
    """Why the solver stopped."""

    @classmethod
    def open(cls, folder: PathLike) -> "Result":
        """Of a run that is on disk."""
        from fem_sibia.io.runs.folder import open_run

        run = open_run(folder)
        return cls(
            run.folder, *(run.record[x] for x in ("metrics", "history", "warnings", "stopped"))
        )

    def __fspath__(self) -> str:
        return str(self.folder)

    def image(self, name: str) -> "nibabel.Nifti1Image":
        """One of the run's images, such as "tumor" or "warp", as its file has it."""
        import nibabel

        return nibabel.Nifti1Image.from_filename(self._file(name))

    def function(
        self,
        name: str,
        mesh: "dolfinx.mesh.Mesh | None" = None,
        *,
        time: float | None = None,
        comm: "Comm | None" = None,
    ) -> "dolfinx.fem.Function":
        """The same as a linear function in scanner RAS, with vectors in RAS too. Collective.

        Without a `mesh`, it lies on cubes of 2 mm over the image, shared among the ranks of `comm`.
        The "tumor" of a run of `mesh` lies on that run's tetrahedra instead.
        A run of `forecast` or `grow` has its "tumor" at any `time`; a forecast's is in days from
        the first visit.
        """
        from mpi4py import MPI

        from fem_sibia.io import objects

        path = self._file(name if time is None else "history")
        extra = read_header(path).extra
        image = read_field(path) if extra == (1, 3) else read_image(path, channels=bool(extra))
        if time is not None:
            times = read_json(self.folder / "result.json")["times"]
            if name != "tumor" or not 0 <= time <= times[-1] + 1e-6:
                raise InputError(
                    f"{self.folder} has only its tumor in time, from 0 to {times[-1]:g}"
                )
            shares = np.array([np.interp(time, times, row) for row in np.eye(len(times))], "f4")
            image = image.with_data(image.data.reshape(*image.grid.shape, -1) @ shares)
        if mesh is None and name == "tumor" and (self.folder / "brain.xdmf").is_file():
            mesh = self.mesh(comm)[0]
        mesh = mesh or objects.cubes_over(image, _SPACING, comm or MPI.COMM_WORLD)
        return objects.function_of(image, name, mesh)

    def fields(
        self, name: str = "fields", *, time: float | None = None, comm: "Comm | None" = None
    ) -> tuple["dolfinx.mesh.Mesh", dict[str, "dolfinx.fem.Function"]]:
        """The mesh and the functions of "fields", "growth" or "margin".xdmf. Collective.

        Of a series it is the frame nearest to a `time`, or the last.
        """
        from mpi4py import MPI

        from fem_sibia.io.objects import fields_on_cubes
        from fem_sibia.io.xdmf import read_fields

        names = [x for x in ("fields", "growth", "margin") if (self.folder / f"{x}.xdmf").is_file()]
        if name not in names:
            raise InputError(f"{self.folder} has no fields called {name}; it has {names or 'none'}")
        return fields_on_cubes(
            *read_fields(self.folder / f"{name}.xdmf", time), comm or MPI.COMM_WORLD
        )

    def mesh(self, comm: "Comm | None" = None) -> tuple["dolfinx.mesh.Mesh", dict[str, Any]]:
        """The whole brain of `mesh` or `plan`, and its "tags" and "facet_tags". Collective."""
        from mpi4py import MPI

        from fem_sibia.io.meshes.formats import read_mesh
        from fem_sibia.io.objects import tagged_mesh

        if not (path := next(self.folder.glob("**/brain.xdmf"), None)):
            raise InputError(f"{self.folder} has no brain.xdmf; make one with `fem-sibia mesh`")
        return tagged_mesh(read_mesh(path), comm or MPI.COMM_WORLD)

    def _file(self, name: str) -> Path:
        files = [self.folder / step / f"tumor{_SUFFIX}" for step in _TUMOR_STEPS]
        files += self.folder.glob(f"*{_SUFFIX}")
        known = {x.name.removesuffix(_SUFFIX): x for x in files if x.is_file()}
        if not (path := known.get(name, self.folder / f"{name}{_SUFFIX}")).is_file():
            raise InputError(
                f"{self.folder} has no image called {name}; {suggestion(name, sorted(known))}"
            )
        return path
