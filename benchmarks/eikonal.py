"""Time the geodesic distance against HamiltonFastMarching, and compare their accuracy.

    python benchmarks/eikonal.py FOLDER

FOLDER holds `tensor_mrtrix` and `mask` images, which are resampled to 1 mm. The peer comes with
`pip install "fem-sibia[benchmarks]"`. Each solver runs in a process of its own, from the same
arrays: RAS tensors in, the whole distance map out, with warm caches.
"""

import argparse
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from fem_sibia.geodesic.distance import geodesic_distance
from fem_sibia.imaging import tensors
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.imaging.masks import carry_mask
from fem_sibia.io.images.names import find_image
from fem_sibia.io.images.tensors import read_tensors
from fem_sibia.io.images.volumes import read_image
from fem_sibia.runtime import machine

OURS, PEER = "fem-sibia", "HFM, second order"
PEER_OPTIONS: dict[str, dict] = {
    "HFM, first order": {"order": 1},
    PEER: {"order": 2},
    "HFM, second order, factored source": {"order": 2, "factoringRadius": 8},
}


def solve(solver: str, source: Image, domain: NDArray, field: NDArray) -> NDArray:
    if solver == OURS:
        return geodesic_distance(source, domain, field)
    from agd.Eikonal.run_detail import RunRaw

    # The peer works in voxel units, and wants the order xx, xy, yy, xz, yz, zz.
    to_voxels = tensors.congruence(np.linalg.inv(source.affine[:3, :3]))[:, [0, 3, 1, 4, 5, 2]]
    dual = np.tile(np.array([1.0, 0, 1, 0, 0, 1]), (*domain.shape, 1))
    dual[domain] = field[domain] @ to_voxels
    seeds = np.argwhere(source.data) + 0.5
    options = dict(PEER_OPTIONS[solver])
    if len(seeds) > 1:
        options.pop("factoringRadius", None)  # it is meant for point sources
    problem = {
        "model": "Riemann3",
        "arrayOrdering": "RowMajor",
        "dims": np.array(domain.shape, float),
        "origin": np.zeros(3),
        "gridScale": 1.0,
        "dualMetric": dual,
        "walls": (~domain).astype(float),
        "seeds": seeds,
        "exportValues": 1.0,
        "verbosity": 0.0,
    }
    return RunRaw(problem | {k: float(v) for k, v in options.items()})["values"]


def closed_form_error(solver: str, seed: int) -> float:
    """The 95th percentile 15 to 35 mm from one voxel, at ratio 6 on an oblique, unequal grid."""
    spacing = np.array([1.0, 1.2, 1.5])
    grid_axes, fibre_axes = Rotation.random(2, random_state=seed).as_matrix()
    half = np.ceil(38 / spacing).astype(int)
    affine = np.eye(4)
    affine[:3, :3] = grid_axes * spacing
    affine[:3, 3] = -affine[:3, :3] @ half
    source = Image(np.zeros(2 * half + 1, bool), affine)
    source.data[*half] = True
    matrix = fibre_axes * [6, 1, 1] @ fibre_axes.T
    field = np.tile(tensors.from_matrices(matrix).astype(np.float32), (*source.grid.shape, 1))
    distance = solve(solver, source, np.ones_like(source.data), field)
    points = source.grid.points()
    shell = np.abs(np.linalg.norm(points, axis=-1) - 25) <= 10
    exact = np.sqrt(np.sum(points[shell] @ np.linalg.inv(matrix) * points[shell], axis=1))
    return float(np.percentile(np.abs(distance[shell] / exact - 1), 95))


def prepare(folder: Path, scratch: Path) -> int:
    """Save the brain at 1 mm with a spherical tumor 30 mm wide, and count its voxels."""
    paths = [find_image(folder, stem) for stem in ("tensor_mrtrix", "mask")]
    if paths[0] is None or paths[1] is None:
        raise SystemExit(f"{folder} needs the images tensor_mrtrix and mask")
    mask = read_image(paths[1])
    mask = mask.with_data(mask.data > 0).cropped()
    spacing = mask.grid.spacing
    nx, ny, nz = (round(n) for n in mask.grid.shape * spacing)
    grid = Grid((nx, ny, nz), mask.affine / [*spacing, 1])
    domain = carry_mask(mask, grid)
    weighted = tensors.weighted(read_tensors(paths[0], "mrtrix"), "linear")
    field = tensors.filled(tensors.resample(weighted, grid), domain)
    points = grid.points()
    centre = points[domain].mean(axis=0, dtype=float) + (25, 10, 15)
    source = (np.linalg.norm(points - centre, axis=-1) <= 15) & domain
    np.savez(scratch / "brain", source=source, affine=grid.affine, domain=domain, field=field.data)
    return int(domain.sum())


def measure(solver: str, scratch: Path, repeats: int) -> tuple[float, float, float, float, NDArray]:
    """Worst closed-form error, least wall and CPU seconds, peak gigabytes, and the distances."""
    error = max(closed_form_error(solver, seed) for seed in range(3))
    with np.load(scratch / "brain.npz") as brain:
        source = Image(brain["source"], brain["affine"])
        domain, field = brain["domain"], brain["field"]
    times = []
    for _ in range(repeats):
        start = np.array([time.perf_counter(), time.process_time()])
        distance = solve(solver, source, domain, field)[domain]
        times.append([time.perf_counter(), time.process_time()] - start)
    # Unlike getrusage's figure, this one does not start from the parent's peak.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    wall, cpu = np.min(times, axis=0)
    return error, wall, cpu, int(peak) * 1024 / 1e9, distance


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="with the images tensor_mrtrix and mask")
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts (default: 3)")
    arguments = parser.parse_args()
    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        voxels = prepare(arguments.folder, Path(scratch))
        for solver in (OURS, "HFM, first order", PEER):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                task = pool.submit(measure, solver, Path(scratch), arguments.repeats)
                results[solver] = task.result()
    print(f"{voxels:,} brain voxels; fem-sibia on {machine.threads()} thread(s)\n")
    print("| solver | closed form, p95 | brain, s | CPU, s | time ratio | peak GB |")
    print("|---|---|---|---|---|---|")
    for solver, (error, wall, cpu, peak, _) in results.items():
        ratio = wall / results[OURS][1]
        print(f"| {solver} | {error:.2%} | {wall:.2f} | {cpu:.2f} | {ratio:.1f} | {peak:.2f} |")
    factored = max(closed_form_error(list(PEER_OPTIONS)[-1], seed) for seed in range(3))
    print(f"\nWith its factoring for point sources, HFM's closed-form error is {factored:.2%}.")
    ours, theirs = results[OURS][-1], results[PEER][-1]
    both = np.isfinite(ours) & np.isfinite(theirs) & (theirs > 0)
    median, p95 = np.percentile(np.abs(ours[both] / theirs[both] - 1), [50, 95])
    print(f"On the brain, the second-order maps differ by {median:.2%} (median), {p95:.2%} (p95).")
    print(
        f"Voxels not reached: {np.isinf(ours).sum()} by fem-sibia, {np.isinf(theirs).sum()} by HFM."
    )


if __name__ == "__main__":
    main()
