"""Where compiled kernels are kept, even with a read-only home or image."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path


def cache_directory() -> Path:
    """A writable folder for compiled kernels, which outlives the process."""
    folder = _cache_location()
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _user_cache() -> Path:
    default = os.path.expanduser("~/.cache")  # noqa: PTH111 - pathlib raises without a home
    return Path(os.environ.get("XDG_CACHE_HOME") or default)


def _writable(folder: Path) -> bool:
    """Whether `folder` can be written, or created."""
    existing = next((p for p in (folder, *folder.parents) if os.access(p, os.F_OK)), folder)
    return folder.is_absolute() and existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)


@cache
def _cache_location() -> Path:
    named = os.environ.get("FEM_SIBIA_CACHE")
    chosen = Path(named).expanduser().absolute() if named else None
    if chosen and _writable(chosen):
        return chosen
    folder = _user_cache() / "fem-sibia"
    if not _writable(folder):
        folder = _private_temporary_folder()
    if chosen and chosen.is_dir():
        folder = _writable_copy(chosen, folder)
    return folder


def _private_temporary_folder() -> Path:
    import tempfile

    folder = Path(tempfile.gettempdir()) / f"fem-sibia-{os.getuid()}"
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        # Code is loaded from here, so nobody else may have put it there.
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            return folder
    return Path(tempfile.mkdtemp(prefix="fem-sibia-"))


def _writable_copy(source: Path, parent: Path) -> Path:
    """Numba ignores a cache that it cannot write to, such as the one in a read-only image."""
    import shutil
    import tempfile

    copy = parent / f"copy-{source.stat().st_mtime_ns}"
    if not copy.exists():
        parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=parent))
        with suppress(OSError):  # another rank was first, or the source cannot be read
            for file in filter(Path.is_file, source.rglob("*")):
                target = draft / file.relative_to(source)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, target)
            draft.rename(copy)
        shutil.rmtree(draft, ignore_errors=True)
    return copy
