"""Numba's and FFCx's caches, made safe for many processes at once and for killed ones."""

import fcntl
import hashlib
import os
import pickle
import threading
from contextlib import suppress
from functools import cache
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys

from fem_sibia.runtime import folders
from fem_sibia.runtime.version import VERSION

_SETTING = threading.Lock()


class _KeyedFiles(IndexDataCacheFile):
    """Names each compiled kernel after its signature and source.

    Numba numbers them from an unlocked index. Two ranks that compile different signatures at once
    can then take the same number, after which one signature loads the other's machine code.
    """

    def _name(self, key: Any) -> str:
        # The stamp covers one file; our version stands for those that it inlines from.
        identity = repr((key, self._source_stamp, self._version, VERSION)).encode()
        return self._data_name(int(hashlib.sha256(identity).hexdigest()[:15], 16))

    def save(self, key: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk costs the next run a compilation, no more
            self._save_data(self._name(key), (key, data))

    def load(self, key: Any) -> Any:
        try:
            saved, data = self._load_data(self._name(key))
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return data if saved == key else None


class _LeanCache(FunctionCache):
    """Loads machine code without the compiler's registries, which take half a second to import."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def shared[Kernel](kernel: Kernel) -> Kernel:
    """Cache a `numba.njit` function, in a folder that many processes may fill at once."""
    settings: Any = numba.config
    with _SETTING:
        theirs = settings.CACHE_DIR
        settings.CACHE_DIR = theirs or str(folders.cache_directory() / "numba")
        try:
            if enable := getattr(kernel, "enable_caching", None):  # not if the compiler is off
                enable()
        finally:
            settings.CACHE_DIR = theirs
    store: Any = getattr(kernel, "_cache", None)
    if type(getattr(store, "_cache_file", None)) is IndexDataCacheFile:
        store.__class__, store._cache_file.__class__ = _LeanCache, _KeyedFiles
    return kernel


@cache
def form_options() -> dict[str, Any]:
    """The `jit_options` for `dolfinx.fem.form`."""
    folder = folders.cache_directory() / "ffcx"
    folder.mkdir(exist_ok=True)
    # FFCx takes a C file with no ".cached" beside it for another process's work, and waits for it
    # for ever after if that process was killed. Each user of the folder holds a shared lock until
    # it exits, so whoever gets an exclusive one knows that such files are abandoned.
    lock = os.open(folder / "lock", os.O_CREAT | os.O_RDWR, 0o666)
    with suppress(OSError):
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
    with suppress(OSError):
        fcntl.flock(lock, fcntl.LOCK_SH)
    return {"cache_dir": folder, "timeout": 300}
