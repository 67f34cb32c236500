"""A run's folder: its record in result.json, its checkpoints, and reading it back."""

import errno
import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError, SolverError
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.io.files import PathLike, require_room, unwritable
from fem_sibia.io.images import agreement
from fem_sibia.io.images.fields import read_field
from fem_sibia.io.images.volumes import read_grid, surface_to_scanner
from fem_sibia.io.runs.checkpoints import Checkpoint, difference, read_checkpoint, write_checkpoint
from fem_sibia.io.runs.hashes import describe_input
from fem_sibia.io.runs.result import Result
from fem_sibia.io.runs.staging import RECORD, Staging, published
from fem_sibia.io.text import plain, read_json, write_json
from fem_sibia.runtime import machine
from fem_sibia.runtime.journal import keeping_journal
from fem_sibia.runtime.ranks import on_root, several
from fem_sibia.runtime.version import VERSION
from fem_sibia.settings.base import Settings
from fem_sibia.settings.patient import PatientSettings

if TYPE_CHECKING:
    from mpi4py.MPI import Comm

logger = logging.getLogger(__name__)

FORMAT_VERSION = 3
"""Of result.json. A setting that an earlier version lacks had its `released` value there."""

type Inputs = Mapping[str, PathLike | Sequence[PathLike] | None]


def _result(folder: Path, record: Mapping[str, Any]) -> Result:
    return Result(folder, *(record[key] for key in ("metrics", "history", "warnings", "stopped")))


class RunFolder:
    """Collective context in which a command writes OUT, which appears only through `finish`.

    `arguments` are those that are neither files nor settings, such as a label scheme.
    `folders` are those that the run will write inside OUT.
    With both `force` and `resume`, it goes on from its own checkpoint and overrides another's.
    """

    finished: Result | None
    """With `resume`: the result, if OUT holds this very run already. The command returns it."""
    forced: bool
    """Whether it has `force`, or resumes a call that had it and saved no checkpoint."""

    def __init__(
        self,
        out: PathLike,
        *,
        command: str,
        settings: Settings | None,
        inputs: Inputs,
        arguments: Mapping[str, Any] | None = None,
        folders: Sequence[str] = (),
        force: bool = False,
        resume: bool = False,
        comm: "Comm | None" = None,
        disk_bytes: float = 0,
    ) -> None:
        self.out, self._settings = Path(out), settings
        self._inputs, self.forced, self._resume = inputs, force, resume
        self._comm, self._disk_bytes, self._folders = comm, disk_bytes, folders
        self._identity: dict[str, Any] = {
            "package": "fem-sibia",
            "version": VERSION,
            "command": command,
            "arguments": plain(arguments or {}),
            "settings": settings.as_dict() if settings else {},
        }
        self._cleanup = ExitStack()
        self._started = time.monotonic()

    def __enter__(self) -> Self:
        with ExitStack() as self._cleanup:
            self._journal = self._cleanup.enter_context(keeping_journal())
            opened = on_root(self._comm, self._open)
            self._files, self._steps, self._identity["inputs"], *admitted = opened
            # A checkpoint that `force` overrides is not this run's: it stays until it is replaced.
            self.forced, self._checkpointed, self.finished = admitted
            self._cleanup = self._cleanup.pop_all()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        # Nothing here is collective: this rank may be the only one that failed.
        with self._cleanup:
            if isinstance(error, SolverError) and self._checkpointed and hasattr(self, "_staging"):
                self._staging.checkpoint.unlink(missing_ok=True)  # it would only fail again
        if isinstance(error, KeyboardInterrupt) and self._checkpointed:
            error.add_note("add --resume to continue from the last checkpoint")
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise unwritable(self.out, error) from None

    def _open(self) -> tuple[Any, ...]:
        described = {role: describe_input(paths) for role, paths in self._inputs.items()}
        self._identity["inputs"] = described
        if isinstance(self._settings, PatientSettings):
            own = [Path(x["path"]) for r, xs in described.items() if "atlas" not in r for x in xs]
            agreement.require_agreement(own, self._settings.same_patient)
        try:
            staging = self._staging = Staging(self.out)
            self._cleanup.callback(staging.release)
            staging.acquire()
            earlier = staging.earlier_files()
            resuming, finished = self._admit(earlier)
        except OSError as error:
            raise unwritable(self.out, error) from None
        steps = self.out if earlier is None or finished else staging.steps
        return staging.files, steps, described, self.forced, resuming, finished

    def _admit(self, earlier: list[Path] | None) -> tuple[bool, Result | None]:
        """Whether this run goes on from the checkpoint, or its result if that is in OUT."""
        staging, resuming = self._staging, False
        if unfinished := staging.checkpoint.exists():
            if not (self._resume or self.forced):
                raise InputError(
                    f"{self.out} has an unfinished run; pass --resume to continue it, "
                    "or --force to start again"
                )
            resuming = self._resume and self._owns_checkpoint(finished=earlier is not None)
        if earlier is not None and not (self.forced or resuming):
            return False, self._earlier_result(earlier)
        self._protect(self._folders)
        require_room(staging.files, self._disk_bytes, self.out)
        if unfinished and not resuming:
            write_json(staging.forced, self._identity)
        if self._resume and not resuming:
            logger.info("%s has no checkpoint of this run; starting from the beginning", self.out)
        return resuming, None

    def _owns_checkpoint(self, finished: bool) -> bool:
        """Refuses another run's, unless this one was forced or is the `finished` one in OUT."""
        try:
            if change := difference(self._read_checkpoint().identity, self._identity):
                raise InputError(
                    f"{self.out} cannot be resumed: {change}; undo that, or start again with "
                    "--force in place of --resume"
                )
        except InputError:
            if finished and self._is_in(self.out / RECORD):
                return False
            self.forced = self.forced or self._is_in(self._staging.forced)
            if self.forced:
                return False
            raise
        return True

    def _is_in(self, file: Path) -> bool:
        return file.exists() and not difference(read_json(file), self._identity)

    def _protect(self, folders: Sequence[str]) -> None:
        inputs = [Path(f["path"]) for files in self._identity["inputs"].values() for f in files]
        self._staging.protect(inputs, folders)

    def _earlier_result(self, files: list[Path]) -> Result:
        if not self._resume:
            raise self._occupied()
        record = read_record(self.out / RECORD)
        if change := difference(record, self._identity):
            raise self._occupied(f", but {change}")
        if missing := [file for file in files if not file.exists()]:
            raise self._occupied(f", but {missing[0].relative_to(self._staging.out)} is missing")
        logger.info("%s is finished already", self.out)
        return _result(self.out, record)

    def _occupied(self, detail: str = "") -> InputError:
        return InputError(f"{self.out} holds a finished run{detail}; pass --force to replace it")

    def _require_unfinished(self) -> None:
        if self.finished:
            raise self._occupied()

    def path(self, name: str) -> Path:
        """Where to write the file that will be `OUT/name`."""
        return self._files / name

    def claim(self, folder: str) -> Path:
        """Collective: `path` for a folder that was not known to be among `folders`."""
        on_root(self._comm, lambda: self._protect([folder]))
        return self.path(folder)

    def step(self, name: str) -> Path:
        """Collective: where to run a step, which the record has to name among its `steps`.

        That is `OUT/name`, unless OUT holds a finished run, which stays whole until `finish`.
        """
        if self._steps != self.out:
            self.claim(name)
        return self._steps / name

    def hashes(self, role: str) -> tuple[str, ...]:
        """The SHA-256 of each file behind an input."""
        return tuple(file["sha256"] for file in self._identity["inputs"][role])

    def save_checkpoint(self, state: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> None:
        """Replace the checkpoint by rank 0's values. Does not communicate."""
        if hasattr(self, "_staging"):
            saved = Checkpoint(self._identity, dict(state), dict(arrays), self.warnings)
            write_checkpoint(self._staging.checkpoint, saved)
            self._staging.forced.unlink(missing_ok=True)
        self._checkpointed = True

    def load_checkpoint(self) -> tuple[dict[str, Any], dict[str, NDArray]] | None:
        """Collective: the state and the arrays last saved, on every rank."""
        self._require_unfinished()
        if not self._checkpointed:
            return None
        saved = on_root(self._comm, self._read_checkpoint)
        self.recall(saved.warnings)
        return saved.state, saved.arrays

    def recall(self, warnings: Sequence[str]) -> None:
        """Keep for the record what an earlier call has warned of."""
        self._journal.warnings = list(dict.fromkeys([*warnings, *self.warnings]))

    def _read_checkpoint(self) -> Checkpoint:
        return read_checkpoint(self._staging.checkpoint, self.out)

    @property
    def warnings(self) -> list[str]:
        return list(self._journal.warnings)

    def record(
        self,
        *,
        metrics: Mapping[str, Any],
        history: Sequence[Mapping[str, Any]] = (),
        stopped: Any = "finished",
        **extra: Any,
    ) -> dict[str, Any]:
        """The content of result.json, with the warnings so far. Does not communicate."""
        group = several(self._comm)
        process = {
            "command_line": self._journal.command_line,
            "working_directory": Path.cwd(),
            "ranks": group.size if group else 1,
            "threads": machine.threads(),
            "seconds": round(time.monotonic() - self._started, 2),
        }
        outcome = {"metrics": dict(metrics), "stopped": stopped, "warnings": self.warnings}
        head = {"format_version": FORMAT_VERSION} | self._identity
        head |= {"inputs": self._inputs_as_read(), "process": process}
        return self._discreet(plain(head | outcome | extra | {"history": history}))

    def _discreet(self, record: dict[str, Any]) -> dict[str, Any]:
        """Paths, and the warnings that quote them, may be named after a patient."""

        def cleaned(value: Any) -> Any:
            if isinstance(value, dict):
                # A short ID may occur in a hash by chance.
                return {key: x if key == "sha256" else cleaned(x) for key, x in value.items()}
            if isinstance(value, list):
                return list(map(cleaned, value))
            return self._journal.discreet(value) if isinstance(value, str) else value

        record |= {key: cleaned(record[key]) for key in ("inputs", "process", "warnings")}
        return record | {"warnings": list(dict.fromkeys(record["warnings"]))}

    def _inputs_as_read(self) -> dict[str, list[dict[str, Any]]]:
        notes = self._journal.readings
        return {
            role: [x | notes.get(x["path"], {}) | {"path": published(x["path"])} for x in files]
            for role, files in self._identity["inputs"].items()
        }

    def finish(self, record: Mapping[str, Any] | None) -> Result:
        """Collective: write rank 0's record and make OUT appear."""

        def publish() -> Result:
            assert record is not None
            warnings = list(
                dict.fromkeys(map(self._journal.discreet, record["warnings"] + self.warnings))
            )
            files = self._staging.gather([self._steps / name for name in record.get("steps", ())])
            whole = {**record, "warnings": warnings, "files": files}
            write_json(self.path(RECORD), whole)
            self._staging.publish()
            self._staging.release()
            return _result(self.out, whole)

        self._require_unfinished()
        if group := several(self._comm):
            group.barrier()  # other ranks may still be writing
        return on_root(self._comm, publish)


def describe_space(source: PathLike | Grid) -> dict[str, Any]:
    """What later commands need to know of an image, should its file be gone by then."""
    grid = source if isinstance(source, Grid) else read_grid(source)
    return plain(
        {"shape": grid.shape, "affine": grid.affine, "surface_to_scanner": surface_to_scanner(grid)}
    )


@dataclass(frozen=True)
class Run:
    """A finished run on disk."""

    folder: Path
    record: dict[str, Any]

    @property
    def command(self) -> str:
        return self.record["command"]

    @property
    def files(self) -> list[str]:
        return self.record.get("files", [])

    @property
    def spaces(self) -> dict[str, dict[str, Any]]:
        """The `describe_space` of "moving" and of "fixed"."""
        if "atlases" in self.record.get("metrics", {}):
            raise InputError(
                f"{self.folder} has a map for each atlas; give one, such as {self.folder}/atlas_1"
            )
        if "spaces" not in self.record:
            raise InputError(
                f"{self.folder} is a run of {self.command}, which makes no map; "
                "give the OUT of register or couple"
            )
        return self.record["spaces"]

    def grid(self, space: str) -> Grid:
        nx, ny, nz = self.spaces[space]["shape"]
        return Grid((nx, ny, nz), np.array(self.spaces[space]["affine"], float))

    def warp(self) -> Image:
        """On the fixed grid: the RAS displacement to the matching point of the moving image."""
        return self._field("warp.nii.gz", "fixed")

    def inverse_warp(self) -> Image:
        """On the moving grid: the RAS displacement to the matching point of the fixed image."""
        return self._field("inverse_warp.nii.gz", "moving")

    def _field(self, name: str, space: str) -> Image:
        if not self.grid(space).matches(read_grid(self.folder / name)):
            raise InputError(
                f"{self.folder / name} is not the field that this run wrote; run it again"
            )
        return read_field(self.folder / name)


def read_record(path: PathLike) -> dict[str, Any]:
    """The content of a result.json that this version understands."""
    record = read_json(path)
    if record.get("package") != "fem-sibia" or not {"command", "settings"} <= record.keys():
        raise InputError(f"{path} is not the result.json of a fem-sibia run; check the path")
    if record.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format_version {record.get('format_version')}, and this fem-sibia reads "
            f"1 to {FORMAT_VERSION}; upgrade fem-sibia"
        )
    metrics = record.get("metrics") or {}
    if "displaced_ml" in metrics and "simulated_midline_shift_mm" not in metrics:
        # Before the shift was measured on the scan, the simulated one had its name.
        for figures in (metrics, metrics.get("intervals", {})):
            for name in [x for x in figures if x.startswith("midline_shift_mm")]:
                figures[f"simulated_{name}"] = figures.pop(name)
    return record


def open_run(folder: PathLike) -> Run:
    folder = Path(folder)
    if folder.name == RECORD and folder.is_file():
        folder = folder.parent
    if not (folder / RECORD).is_file():
        if Staging(folder).checkpoint.exists():
            raise InputError(f"{folder} is not finished; wait for it, or continue it with --resume")
        raise InputError(f"{folder} is not a finished run (no {RECORD}); give the OUT of a command")
    return Run(folder, read_record(folder / RECORD))
