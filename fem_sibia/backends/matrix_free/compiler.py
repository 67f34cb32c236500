"""Build the transport kernel for this processor, once, with the element's tables from Basix."""

import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import basix
import cffi
import numpy as np

from fem_sibia import runtime
from fem_sibia.errors import SibiaError

_DECLARATIONS = """
typedef struct {
    int nx, ny, nz, channels, strip, threads;
    double dt, epsilon;
    const void *velocity, *spans;
} problem;
int step(const problem *, const void *, void *);
int step_tangent(const problem *, const void *, const void *, const void *, void *);
int step_adjoint(const problem *, const void *, const void *, void *, void *, void *);
"""

ffi = cffi.FFI()
ffi.cdef(_DECLARATIONS)


@cache
def reference_tables() -> dict[str, float]:
    """The linear element on [0, 1] with its unknowns at the two Gauss points."""
    element = basix.create_element(
        basix.ElementFamily.P,
        basix.CellType.interval,
        1,
        basix.LagrangeVariant.gl_warped,
        discontinuous=True,
    )
    points, weights = basix.make_quadrature(basix.CellType.interval, 3)
    values = np.asarray(element.tabulate(0, np.zeros((1, 1))))[0, 0, :, 0]
    return {
        "POINT": float(np.min(points)),
        "NEAR": float(values[0]),
        "FAR": float(values[1]),
        "LIFT": float(1 / np.asarray(weights)[0]),
    }


def instruction_flags() -> list[str]:
    """AVX2 and FMA where the processor has them. Not `native`: nodes share a cache."""
    try:
        features = set(Path("/proc/cpuinfo").read_text().split())
    except OSError:
        return []
    return ["-mavx2", "-mfma"] if {"avx2", "fma"} <= features else []


def build(source: Path, flags: list[str]) -> Path:
    """The shared library of a C file and the headers beside it, compiled unless it is cached."""
    flags = ["-O2", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC", *flags]
    flags += instruction_flags()
    text = b"".join(file.read_bytes() for file in (source, *sorted(source.parent.glob("*.h"))))
    key = hashlib.sha256(text + repr((flags, platform.machine())).encode())
    library = runtime.cache_directory() / f"{source.stem}-{key.hexdigest()[:16]}.so"
    if library.exists():
        return library
    compiler = shlex.split(os.environ.get("CC", "cc"))
    # Ranks that start together each build their own, and the rename is atomic.
    with tempfile.TemporaryDirectory(dir=library.parent) as folder:
        draft = Path(folder) / library.name
        command = [*compiler, *flags, str(source), "-o", str(draft), "-lm"]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            cause = " ".join(str(getattr(error, "stderr", None) or error).split())[:300]
            raise SibiaError(
                f"the kernels could not be compiled with {compiler[0]} ({cause}); "
                "install GCC with OpenMP, or name another C compiler in CC"
            ) from error
        draft.replace(library)
    return library


def transport_source(dtype: np.dtype) -> tuple[Path, list[str]]:
    flags = [f"-D{name}={value!r}" for name, value in reference_tables().items()]
    flags.append(f"-DREAL={'float' if dtype == np.float32 else 'double'}")
    return Path(__file__).with_name("transport.c"), flags


@cache
def transport_kernel(dtype: np.dtype) -> Any:
    return ffi.dlopen(str(build(*transport_source(dtype))))
