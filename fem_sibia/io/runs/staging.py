"""The locked folder in which a run works, and the step that turns its files into OUT.

A new OUT appears by one rename. A folder that exists may be a mount point or hold the user's own
files, so it is filled in place: result.json leaves first and arrives last, and a process that dies
in between leaves a complete `ready` folder, which the next run finishes moving.

A run may have steps, which are runs in folders of OUT and count among its files.
"""

import errno
import fcntl
import logging
import os
import re
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from fem_sibia.errors import InputError
from fem_sibia.io.text import read_json, write_json

logger = logging.getLogger(__name__)

RECORD = "result.json"
_WORK = ".fem-sibia-partial"
_OUTPUT_SUFFIXES = (".nii.gz", ".json", ".xdmf", ".h5", ".html", ".png")


def listed_files(record_file: Path) -> list[str] | None:
    """The files that a run's record calls its own; None if it is not a record of ours."""
    try:
        record = read_json(record_file)
    except InputError:
        return None
    files = record.get("files")
    if record.get("package") != "fem-sibia" or not isinstance(files, list):
        return None
    # Not every release listed the files of the steps.
    steps = _inside(record["steps"]) if isinstance(record.get("steps"), dict) else []
    return list(dict.fromkeys(_inside(files) + _files_of_steps(record_file.parent, steps)))


def _inside(names: Iterable[object]) -> list[str]:
    paths = (Path(name) for name in names if isinstance(name, str))
    return [str(x) for x in paths if x.parts and not x.is_absolute() and ".." not in x.parts]


def _files_of_steps(folder: Path, steps: Iterable[str]) -> list[str]:
    return [
        f"{step}/{name}"
        for step in steps
        for name in (*(listed_files(folder / step / RECORD) or ()), RECORD)
    ]


def published(path: str) -> str:
    """Where a file that an outer run has staged will be once that run has finished."""
    return re.sub(rf"(?:/\.([^/]+)|/){re.escape(_WORK)}/(?:files|steps)/", _in_out, path)


def _in_out(match: re.Match[str]) -> str:
    return f"/{match[1]}/" if match[1] else "/"


def set_aside(path: Path) -> None:
    """Make room for what a run writes, where there is something that it cannot call its own."""
    names = (path.with_name(f"kept-{n}-{path.name}") for n in count(1))
    kept = path.rename(next(name for name in names if not name.exists()))
    logger.warning("%s was not written by the earlier run; it is now %s", path, kept.name)


class Staging:
    """Used by one process. Holds the lock on OUT from `acquire` to `release`."""

    def __init__(self, out: Path) -> None:
        self.name = out
        self.out = out.resolve()
        beside = self.out.parent / f".{self.out.name}{_WORK}"
        self.work = self.out / _WORK if self.out.is_dir() and not beside.exists() else beside
        self.files = self.work / "files"
        self.checkpoint = self.work / "checkpoint.npz"
        self.forced = self.work / "forced.json"
        """The identity of a run that was told to override the checkpoint, and has none yet."""
        self.steps = self.work / "steps"
        """Where steps wait while OUT holds a finished run. They last as long as the checkpoint."""
        self._ready = self.work / "ready"
        self._lock: int | None = None

    def acquire(self) -> None:
        if self.out.exists() and not self.out.is_dir():
            raise InputError(f"{self.name} is a file; name a folder for the results")
        busy = InputError(f"another run is writing {self.name}; wait for it or choose another -o")
        self.work.mkdir(parents=True, exist_ok=True)
        # The system drops this lock when the process dies, so a killed run blocks nobody.
        lock = os.open(self.work / "lock", os.O_CREAT | os.O_RDWR, 0o666)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(lock)
                raise busy from None
            logger.debug("%s cannot be locked: %s", self.work, error)  # some cluster file systems
        if os.fstat(lock).st_nlink == 0:  # its holder finished, and removed it, just now
            os.close(lock)
            raise busy
        self._lock = lock
        if self._ready.exists():
            self._install()
        shutil.rmtree(self.files, ignore_errors=True)
        for draft in self.work.glob(f"*{_WORK}"):
            draft.unlink()
        self.files.mkdir()

    def earlier_files(self) -> list[Path] | None:
        """The files of a finished run in OUT, if there is one; refuses a folder of other data."""
        if (names := listed_files(self.out / RECORD)) is not None:
            return [self.out / name for name in (*names, RECORD)]
        for path in sorted(self.out.iterdir()) if self.out.is_dir() else []:
            if path.name.lower().endswith(_OUTPUT_SUFFIXES):
                raise InputError(
                    f"{self.name} holds {path.name} and is not a fem-sibia result, so even "
                    "--force leaves it alone; choose a new or empty folder"
                )
        return None

    def protect(self, inputs: Sequence[Path], folders: Sequence[str]) -> None:
        """Refuse to replace an input, or to write into a folder of OUT that is the user's."""
        earlier = self.earlier_files() or []
        for file in inputs:
            if file.resolve() in earlier:
                raise InputError(
                    f"{file} is an input, and replacing {self.name} would delete it; "
                    "choose another -o"
                )
        for name in folders:
            folder = self.out / name
            for file in inputs:
                if folder.resolve() in (*file.resolve().parents, file.parent.resolve()):
                    raise InputError(
                        f"{file} is an input, and this run would write into its folder "
                        f"{self.name / name}; choose another -o"
                    )
            used = any(folder.iterdir()) if folder.is_dir() else os.path.lexists(folder)
            if used and not any(folder in file.parents for file in earlier):
                raise InputError(
                    f"this run would write into {self.name / name}, which is not from a fem-sibia "
                    "run, so even --force leaves it alone; move it, or choose another -o"
                )

    def gather(self, steps: Sequence[Path]) -> list[str]:
        """Stage the steps that have waited, and name all of the run's files but its record."""
        names = {name for x in steps for name in _files_of_steps(x.parent, [x.name])}
        for step in steps:
            if step.parent == self.steps:
                step.rename(self.files / step.name)
        files = filter(Path.is_file, self.files.rglob("*"))
        return sorted(names.union(str(path.relative_to(self.files)) for path in files) - {RECORD})

    def publish(self) -> None:
        self.files.rename(self._ready)
        self._install()

    def _install(self) -> None:
        self.checkpoint.unlink(missing_ok=True)
        previous = self.work / "previous.json"
        if not self.out.exists():
            self._ready.rename(self.out)
        elif (new := listed_files(self._ready / RECORD)) is not None:
            if (listed := listed_files(self.out / RECORD)) is not None:
                write_json(previous, {"package": "fem-sibia", "files": listed})
                (self.out / RECORD).unlink()
            old = set(listed_files(previous) or [])
            # The record of a run inside this one also leaves first and arrives last.
            inner = [x for x in new if Path(x).name == RECORD and (self._ready / x).exists()]
            for name in (*old.intersection(inner), *old.difference(new)):
                with suppress(OSError):
                    (self.out / name).unlink()
                    for folder in Path(name).parents[:-1]:
                        (self.out / folder).rmdir()
            for name in (*sorted(new, key=inner.__contains__), RECORD):
                if (self._ready / name).exists():
                    self._move(name, ours=name in old)
        shutil.rmtree(self._ready, ignore_errors=True)
        previous.unlink(missing_ok=True)

    def _move(self, name: str, *, ours: bool) -> None:
        target = self.out / name
        target.parent.mkdir(parents=True, exist_ok=True)
        if target.exists() and not ours:
            set_aside(target)
        shutil.move(self._ready / name, target)

    def release(self) -> None:
        """Remove everything but a checkpoint or an unmoved result, and unlock."""
        if self._lock is None:
            return
        shutil.rmtree(self.files, ignore_errors=True)
        if not self.checkpoint.exists():
            shutil.rmtree(self.steps, ignore_errors=True)
            self.forced.unlink(missing_ok=True)
        with suppress(OSError):
            (self.work / "lock").unlink()
        os.close(self._lock)
        self._lock = None
        with suppress(OSError):
            self.work.rmdir()
