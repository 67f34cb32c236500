"""Kernels in C, compiled once for this processor."""

import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import cffi
import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import SibiaError
from fem_sibia.runtime import folders

_INSTRUCTIONS = ("avx2", "fma", "avx512f", "avx512vl", "avx512dq")
_FFI = cffi.FFI()


class Generated(NamedTuple):
    """The header generated.h. Its `text` for a precision is made only if its `key` is new."""

    key: str
    text: Callable[[np.dtype], str]


class Library:
    """The functions of a C file, in which REAL is `float` or `double`."""

    def __init__(
        self,
        source: Path,
        declarations: str,
        flags: Sequence[str] = (),
        generated: Generated | None = None,
    ) -> None:
        self._source, self._declarations, self._flags = source, declarations, flags
        self._generated = generated
        self._loaded: dict[np.dtype, Any] = {}
        self._loading = threading.Lock()

    @property
    def ffi(self) -> cffi.FFI:
        return _declared(self._declarations)

    def __getitem__(self, dtype: np.dtype) -> Any:
        with self._loading:
            if dtype not in self._loaded:
                self._loaded[dtype] = self.ffi.dlopen(str(self.path(dtype)))
            return self._loaded[dtype]

    def prepare(self, dtype: np.dtype) -> None:
        """Compile beside other work. An error is left for the first use to report."""

        def build() -> None:
            with self._loading, suppress(SibiaError, OSError):
                self.path(dtype)

        threading.Thread(target=build).start()

    def path(self, dtype: np.dtype) -> Path:
        real = {"float32": "float", "float64": "double"}[dtype.name]
        flags = [*self._flags, f"-DREAL={real}"]
        if self._generated and real == "float":  # FFCx writes its constants as doubles
            flags.append("-fsingle-precision-constant")
        return _build(self._source, flags, self._generated, dtype)


@cache
def _declared(declarations: str) -> cffi.FFI:
    ffi = cffi.FFI()
    ffi.cdef(declarations)
    return ffi


def address(array: NDArray | None) -> Any:
    """Of a contiguous array, which it keeps alive."""
    return _FFI.NULL if array is None else _FFI.from_buffer(array)


@cache
def _instruction_flags() -> list[str]:
    """Those that the processor has. Not `native`: nodes share a cache."""
    try:
        features = set(Path("/proc/cpuinfo").read_text().split())
    except OSError:
        return []
    return [f"-m{name}" for name in _INSTRUCTIONS if {name, "avx2"} <= features]


def _build(source: Path, flags: list[str], generated: Generated | None, dtype: np.dtype) -> Path:
    """The shared library of a C file and the headers beside it, compiled unless it is cached."""
    flags = ["-O2", "-ffp-contract=fast", "-shared", "-fPIC", *flags, *_instruction_flags()]
    text = b"".join(file.read_bytes() for file in (source, *sorted(source.parent.glob("*.h"))))
    key = hashlib.sha256(
        text + repr((flags, platform.machine(), generated and generated.key)).encode()
    )
    library = folders.cache_directory() / f"{source.stem}-{key.hexdigest()[:16]}.so"
    if library.exists():
        return library
    compiler = shlex.split(os.environ.get("CC", "cc"))
    # Ranks that start together each build their own, and the rename is atomic.
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        draft = Path(folder) / library.name
        if generated:
            draft.with_name("generated.h").write_text(generated.text(dtype))
        command = [*compiler, *flags, f"-I{folder}", str(source), "-o", str(draft), "-lm"]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            cause = " ".join(str(getattr(error, "stderr", None) or error).split())[:300]
            raise SibiaError(
                f"the kernels could not be compiled with {compiler[0]} ({cause}); "
                "install GCC, or name another C compiler in CC"
            ) from error
        draft.replace(library)
    return library
