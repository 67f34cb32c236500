"""A step of a plan, and whether the run in its folder is that step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_sibia.errors import InputError
from fem_sibia.io.files import PathLike
from fem_sibia.io.runs.folder import Run, open_run
from fem_sibia.io.runs.hashes import hashes_of
from fem_sibia.io.runs.staging import RECORD, listed_files, set_aside


@dataclass(frozen=True)
class Step:
    folder: Path
    work: Callable[[Path], object]
    settings: Mapping[str, Any]
    files: Sequence[PathLike] = ()
    """Its inputs that earlier steps write."""
    hashes: Sequence[str] = ()
    """Those of its other inputs."""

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
        run = self.found()
        then = run.record["settings"] if run else {}
        return run if all(then.get(name, x) == x for name, x in self.settings.items()) else None

    def make_room(self) -> None:
        """For a step that was done. Without its record, its files cannot be told from others."""
        if self.folder.exists() and listed_files(self.folder / RECORD) is None:
            set_aside(self.folder)
