"""The transport kernel against this machine's roofline, against Numba, and against assembly.

python benchmarks/kernels.py
"""

import re
import subprocess
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from fem_sibia.forms.transport import transport, upwind_flux
from measure import table
from mpi4py import MPI
from numpy.typing import NDArray

from fem_sibia.backends.assembled.lattice import BoxMesh, compiled
from fem_sibia.backends.matrix_free import compiler
from fem_sibia.backends.matrix_free.space import MatrixFreeSpace
from fem_sibia.parallel.box import Box
from fem_sibia.runtime import pool
from fem_sibia.runtime.jit import Part, threaded
from fem_sibia.runtime.native import Library, address

CELLS = (80, 96, 80)
# Counted in rows.h, for one cell: a line takes 25 operations, an axis has 4 lines, and a stage adds
# the axes (16) and its base (16). A face takes 16 for its speeds and 4 × 24 for its sigmoids. What
# a strip repeats of its neighbours' work is not counted.
FLOPS_PER_STAGE = 12 * 25 + 32
FLOPS_FOR_FACES = 3 * (16 + 4 * 24)
TABLES = tuple(np.float32(compiler.reference_tables()[n]) for n in ("NEAR", "FAR", "POINT"))
BYTES_PER_STATE, BYTES_OF_VELOCITY = 32, 12


def fastest(work: Callable[[], object], seconds: float = 4.0) -> float:
    """The best time within some seconds, since other guests of a virtual machine come and go."""
    work()
    repeats = max(int(seconds / timeit.timeit(work, number=1)), 3)
    return min(timeit.repeat(work, number=1, repeat=repeats))


def roofs() -> tuple[float, float]:
    """Operations and bytes a second."""
    functions = "float multiply_add(long, float); void triad(size_t, size_t, void*, void*, void*);"
    machine = Library(Path(__file__).with_name("machine.c"), functions)[np.dtype(np.float32)]
    rounds = [partial(machine.multiply_add, 10**7, 0.5)] * pool.count()
    peak = 192e7 * len(rounds) / fastest(lambda: pool.together(rounds))
    arrays = [address(np.ones(2**26, np.float32)) for _ in range(3)]
    triad = partial(pool.spread, lambda part: machine.triad(*part, *arrays), 2**26, 2**26)
    return peak, 12 * 2**26 / fastest(triad)


def instructions() -> tuple[int, int]:
    """Packed and scalar floating-point arithmetic in the single-precision kernel's machine code."""
    library = compiler.transport_library().path(np.dtype(np.float32))
    code = subprocess.run(
        ["objdump", "-d", library], check=True, capture_output=True, text=True
    ).stdout
    kinds = re.findall(r"\tv?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)([ps])s ", code)
    return kinds.count("p"), kinds.count("s")


@threaded
def numba_stage(part: Part, u: NDArray, faces: NDArray, out: NDArray) -> None:
    """The arithmetic of one stage as Numba compiles it, even given the faces' values."""
    near, far, point = TABLES
    slope = near - far
    for i in range(part[0] + 2, part[1] + 2):
        for j in range(1, u.shape[1] - 1):
            out[i, j] = u[i, j]
            for axis in range(3):
                di, dj, dk, gap = int(axis == 0), int(axis == 1), int(axis == 2), 4 >> axis
                for q in range(4):
                    a = q if axis == 0 else (q & 1) + 2 * (q & 2) if axis == 1 else 2 * q
                    u0, u1 = u[i, j, a, 1:], u[i, j, a + gap, 1:]
                    l0, l1 = u[i - di, j - dj, a, 1 - dk :], u[i - di, j - dj, a + gap, 1 - dk :]
                    r0, r1 = u[i + di, j + dj, a, 1 + dk :], u[i + di, j + dj, a + gap, 1 + dk :]
                    low, high = faces[i, j, axis, q], faces[i + di, j + dj, axis, q]
                    vl, al, vh, ah = low[0, 1:], low[1, 1:], high[0, 1 + dk :], high[1, 1 + dk :]
                    o0, o1 = out[i, j, a, 1:], out[i, j, a + gap, 1:]
                    for k in range(u.shape[3] - 2):
                        jl = al[k] * (near * (u0[k] - l1[k]) + far * (u1[k] - l0[k]))
                        jh = (vh[k] - ah[k]) * (near * (r0[k] - u1[k]) + far * (r1[k] - u0[k]))
                        g, change = slope * (u1[k] - u0[k]), point * (vh[k] - vl[k])
                        o0[k] -= (vl[k] + change) * g + near * jl + far * jh
                        o1[k] -= (vh[k] - change) * g + far * jl + near * jh


def assembly() -> float:
    """Seconds for a voxel and stage: the form's action on the paper's six tetrahedra a voxel."""
    from dolfinx import fem

    mesh = BoxMesh(Box(MPI.COMM_SELF, (24, 24, 24), 1.0), simplices=True)
    phi, v = fem.Function(mesh.images()), fem.Function(mesh.vertices((3,)).space)
    for function in (phi, v):
        function.x.array[:] = np.random.default_rng(0).normal(size=function.x.array.size)
    flux = partial(upwind_flux, epsilon=1.0)
    form = compiled(transport(phi, ufl.TestFunction(phi.function_space), v, flux, mesh.dx, mesh.dS))
    return fastest(lambda: fem.assemble_vector(form)) / 24**3


def rows(peak: float, bandwidth: float) -> Iterator[dict[str, Any]]:
    box, random = Box(MPI.COMM_SELF, CELLS, 2.0), np.random.default_rng(0)
    space, cells, assembled = MatrixFreeSpace(box), int(np.prod(CELLS)), assembly()
    velocity = (random.random(box.velocity_shape, np.float32) - 0.5) * box.interior()[:, :, None]

    def row(
        name: str, seconds: float, voxel_stages: int, bound: float | None = None
    ) -> dict[str, Any]:
        return {
            "kernel": name,
            "ns a voxel and stage": round(1e9 * seconds / voxel_stages, 2),
            "of the roofline": f"{bound / seconds:.0%}" if bound else "",
            "assembly / this": round(assembled * voxel_stages / seconds),
        }

    for channels in (1, 4):
        u, w = (space.state(random.random((len(space.points), channels))) for _ in range(2))
        scheme, out = space.transport_scheme(channels, 1.0), space.zeros(channels)
        scheme.set_velocity(velocity, 1.0, 0.1)
        flops = FLOPS_FOR_FACES + 2 * channels * FLOPS_PER_STAGE
        traffic = BYTES_OF_VELOCITY + 2 * channels * BYTES_PER_STATE
        bound, work = cells * max(flops / peak, traffic / bandwidth), 16 * cells * channels
        yield row(
            f"step, {channels} channel(s)", fastest(partial(scheme.step, u, out)), work, bound
        )
        adjoint = partial(scheme.step_adjoint, u, w, out, True)
        yield row(f"adjoint and gradient, {channels} channel(s)", fastest(adjoint), work)
    faces = random.random((*u.shape[1:3], 3, 4, 2, u.shape[4]), np.float32)
    bare = partial(numba_stage, u.shape[1] - 4, u[0], faces, out[0])
    yield row("one stage in Numba", fastest(bare), 8 * cells)
    yield row("DOLFINx, 6 tetrahedra a voxel, one core", assembled, 1)


def main() -> None:
    peak, bandwidth = roofs()
    print(f"{pool.count()} threads: {peak / 1e9:.0f} Gflop/s, {bandwidth / 1e9:.1f} GB/s")
    print("arithmetic instructions: {} packed, {} scalar".format(*instructions()))
    table(rows(peak, bandwidth))


if __name__ == "__main__":
    main()
