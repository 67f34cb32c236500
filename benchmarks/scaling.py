"""Time and memory against the number of ranks and of voxels.

python benchmarks/scaling.py DATA -o OUT ranks|messages|voxels|half-millimetre
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from measure import FEM_SIBIA, MPIEXEC, metrics, run, table

_SIDE = 128
"""Voxels along the cube whose messages are counted."""


def commands(data: Path) -> dict[str, tuple[list[Any], list[str]]]:
    scans = [data / name / "brain.mgz" for name in ("abby", "ernie")]
    patient = [data / "glioma_msd001", "--atlas", data / "sri24"]
    return {
        "register": (["register", *scans], ["l2_ratio", "sd_log_det"]),
        "couple": (["couple", *patient], ["dice_brain", "dice_tumor"]),
    }


def by_ranks(given: argparse.Namespace) -> Iterator[dict[str, Any]]:
    for name in given.commands:
        words, shown = commands(given.data)[name]
        folders = {ranks: given.out / f"{name}-{ranks}" for ranks in given.ranks}
        costs: dict[int, list[dict[str, float]]] = {ranks: [] for ranks in given.ranks}
        for ranks in given.ranks * given.repeats:  # in turn, so that a slow minute hits them all
            flags = ["-o", folders[ranks], "--force", "-q", "--threads", 1]
            costs[ranks].append(run(MPIEXEC, "-n", ranks, *FEM_SIBIA, *words, *flags))
        first: dict[str, float] = {}
        for ranks, out in folders.items():
            cost = {key: median(c[key] for c in costs[ranks]) for key in ("seconds", "GB")}
            first = first or cost
            ratios = {
                "speed-up": first["seconds"] / cost["seconds"],
                "memory share": cost["GB"] / first["GB"],
            }
            result = ", ".join(f"{key} {metrics(out)[key]:.4f}" for key in shown)
            each = " ".join(str(c["seconds"]) for c in costs[ranks])
            notes = {"result": result, "each run": each}
            yield {"command": name, "ranks": ranks} | cost | ratios | notes


def one_gradient(cells: int) -> dict[str, float]:
    """The cost of `register`'s objective and gradient, on a cube with a fixed number of steps."""
    import resource

    import numpy as np
    from mpi4py import MPI

    from fem_sibia.backends.choice import Backend
    from fem_sibia.backends.smoothing import Smoothing
    from fem_sibia.backends.transport import Transport
    from fem_sibia.inverse.tape import Field, Objective, Term, apply
    from fem_sibia.parallel.box import Box
    from fem_sibia.registration.correlation import LocalCorrelation

    def measure(n: int) -> float:
        box, steps = Box(MPI.COMM_SELF, (n, n, n), 2.0), 3
        space, smoothing = (
            Backend().image_space(box),
            Smoothing(box, lambda x: 1 / (1 + 4 * x)),
        )
        images = [Field(space.state(np.sin(space.points[:, [c]])), box.comm) for c in range(2)]
        correlation = LocalCorrelation(box, np.ones(box.cell_shape, np.float32), 1 / 3, 4e-3)

        def build(control: Field) -> list[Term]:
            v = apply(smoothing, control)
            moved = [
                apply(Transport(space, 1, epsilon=1, factor=f, budget=1e10, steps=steps), image, v)
                for image, f in zip(images, (0.5, -0.5), strict=True)
            ]
            penalties = [(space.roughness(1), [v]), (space.compression(1, 3), [v])]
            return [(correlation, [apply(space.moments(), *moved)]), *penalties]

        objective, times = Objective(build, Field(smoothing.zeros(), box.comm)), []
        for seed in range(4):
            control = np.random.default_rng(seed).standard_normal(smoothing.shape, np.float32)
            start = time.perf_counter()
            objective(Field(control, box.comm))
            objective.derivative()
            times.append(time.perf_counter() - start)
        return min(times) / (2 * steps)

    measure(8)  # the libraries and the kernels are not part of it
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds, voxels = measure(cells), 8 * cells**3
    memory = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    return {
        "million voxels": voxels / 1e6,
        "ns a voxel and step": 1e9 * seconds / voxels,
        "bytes a voxel": memory / voxels,
    }


def count_messages(cells: int) -> dict[str, float]:
    """Megabytes that a rank receives, on average, beside the model of the docs."""
    import numpy as np
    from mpi4py import MPI

    from fem_sibia.backends.choice import Backend
    from fem_sibia.backends.smoothing import Smoothing
    from fem_sibia.parallel.box import Box

    comm = MPI.COMM_WORLD
    box, n, ranks = Box(comm, (cells,) * 3, 2.0), 2 * cells, comm.size
    space, smoothing = Backend().image_space(box), Smoothing(box, lambda x: 1 / (1 + x))
    # Each rank's values are its own number, so what differs afterwards has been received.
    state = space.state(np.full((len(space.points), 1), comm.rank + 1))
    space.transport_scheme(1, 1.0).refresh(state)
    modes = np.full((cells + 1, cells + 1, *smoothing.shape[2:]), comm.rank + 1, np.float32)
    turned = smoothing.by_column(modes)
    halo, transform = (
        comm.allreduce(4 * np.count_nonzero((x > 0) & (x != comm.rank + 1))) / ranks / 1e6
        for x in (state, turned)
    )
    return {
        "ranks": ranks,
        "halo": halo,
        "its model": 64 * n**2 * (ranks**0.5 - 1) / ranks / 1e6,
        "sine transform": transform,
        "and its model": 1.5 * n**3 * (ranks - 1) / ranks**2 / 1e6,
        "patch over share": comm.allreduce(np.prod(box.cell_shape), MPI.MAX) * ranks / cells**3,
    }


def _of_process(call: str, ranks: int = 1) -> dict[str, Any]:
    """What a function of this file returns in processes of its own."""
    code = "from fem_sibia.runtime import machine; machine.use_threads(None); "
    code += "machine.tune_allocation(); "
    code += f"import json, scaling; from mpi4py import MPI; found = scaling.{call}; "
    code += "MPI.COMM_WORLD.rank or print(json.dumps(found, default=float))"
    command = [str(MPIEXEC), "-n", str(ranks), sys.executable, "-c", code]
    done = subprocess.run(command, cwd=Path(__file__).parent, check=True, capture_output=True)
    return json.loads(done.stdout)


def by_voxels() -> Iterator[dict[str, Any]]:
    return (_of_process(f"one_gradient({cells})") for cells in (80, 176))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("what", choices=("ranks", "messages", "voxels", "half-millimetre"))
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    parser.add_argument(
        "--commands", nargs="+", choices=("register", "couple"), default=["register", "couple"]
    )
    given = parser.parse_args()
    if given.what == "half-millimetre":
        out, (words, shown) = given.out / given.what, commands(given.data)["register"]
        cost = run(*FEM_SIBIA, *words, "--resolution", 0.5, "-o", out, "--force", "-q")
        table([cost | {key: metrics(out)[key] for key in (*shown, "folded_voxels")}])
    elif given.what == "messages":
        table(_of_process(f"count_messages({_SIDE // 2})", ranks) for ranks in given.ranks)
    else:
        table(by_ranks(given) if given.what == "ranks" else by_voxels())


if __name__ == "__main__":
    main()
