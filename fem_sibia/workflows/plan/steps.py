"""A step of a plan, and whether the run in its folder is that step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fem_sibia.errors import InputError
from fem_sibia.io.files import PathLike
from fem_sibia.io.runs.folder import Run, open_run
from fem_sibia.io.runs.hashes import hashes_of
from fem_sibia.io.runs.staging import RECORD, listed_files, set_aside
from fem_sibia.settings.base import Settings
from fem_sibia.settings.plan import PlanSettings
from fem_sibia.workflows.margin.atlas import FOLDER
from fem_sibia.workflows.margin.files import gradient_files, require_labels, require_partners


@dataclass(frozen=True, kw_only=True)
class Extras:
    """The files that `plan` may be given beside a scan and its tumor, by its arguments' names."""

    fibre_atlas: PathLike | None = None
    tensor: PathLike | None = None
    dwi: PathLike | None = None
    bval: PathLike | None = None
    bvec: PathLike | None = None
    pet: PathLike | None = None
    barrier: list[PathLike] = field(default_factory=list)
    ct: PathLike | None = None

    @property
    def own_tensors(self) -> dict[str, PathLike]:
        """The files that the patient's own tensors come from, if any."""
        files = {name: vars(self)[name] for name in ("tensor", "dwi", "bval", "bvec")}
        return {name: path for name, path in files.items() if path is not None}

    @property
    def scans(self) -> dict[str, PathLike]:
        """Those that the first step brings onto the scan."""
        return self.own_tensors | ({"pet": self.pet} if self.pet else {})

    def completed(self, settings: PlanSettings) -> "Extras":
        """With the implied paths filled in, if the given ones belong together."""
        if sum(x is not None for x in (self.fibre_atlas, self.tensor, self.dwi)) > 1:
            raise InputError("give only one of --tensor, --dwi and --fibre-atlas")
        require_partners(
            ("--bval", self.bval, "--dwi", self.dwi),
            ("--bvec", self.bvec, "--dwi", self.dwi),
            (
                "--tensor-format",
                settings.tensor_format,
                "--fibre-atlas or --tensor",
                self.tensor or self.fibre_atlas,
            ),
        )
        require_labels(self.barrier, settings.barrier_labels)
        if self.dwi is None:
            return self
        bval, bvec = gradient_files(self.dwi, self.bval, self.bvec)
        return replace(self, bval=bval, bvec=bvec)


def map_of(steps: Mapping[str, Run]) -> Path:
    """The run with the map from the atlas. With no tumor to invert, the margin has made one."""
    return steps["couple"].folder if "couple" in steps else steps["margin"].folder / FOLDER


@dataclass(frozen=True)
class Step:
    folder: Path
    work: Callable[[Path], object]
    settings: Mapping[str, Any]
    files: Sequence[PathLike] = ()
    """Its inputs that earlier steps write."""
    hashes: Sequence[str] = ()
    """Those of its other inputs."""
    released: Callable[[int], Mapping[str, Any]] = Settings.released
    """The other defaults that it had in an earlier format."""

    def found(self) -> Run | None:
        """The run in its folder, if that is whole and was made from its inputs as they are now."""
        try:
            run, given = open_run(self.folder), {*hashes_of(self.files), *self.hashes}
        except InputError:
            return None
        read = {file["sha256"] for files in run.record["inputs"].values() for file in files}
        whole = all((self.folder / name).is_file() for name in run.files)
        return run if whole and read == given and run.command == self.folder.name else None

    def done(self) -> Run | None:
        """The same, if it also had these settings. A later release may have more of them."""
        if (run := self.found()) is None:
            return None
        then = run.record["settings"]
        wanted = {**self.settings, **self.released(run.record["format_version"])}
        return run if all(then.get(name, x) == x for name, x in wanted.items()) else None

    def make_room(self) -> None:
        """For a step that was done. Without its record, its files cannot be told from others."""
        if self.folder.exists() and listed_files(self.folder / RECORD) is None:
            set_aside(self.folder)
