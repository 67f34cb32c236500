"""The synthetic experiments of Scheufele et al., section 5.2: analytic tumor, analytic velocity.

    python benchmarks/atav.py --case dif -o atav

A tumor grows in the atlas from two Gaussians, and a known velocity deforms the result into a
patient. The Picard iteration then recovers both, at 128³, with the settings of the paper's Tables
1 and 2. The patient is made at 1 mm and averaged to 2 mm, so no inversion meets its own errors.
"""

import argparse
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from fem_sibia.coupling.matching import PAPER_UNIT
from mpi4py import MPI
from numpy.typing import NDArray

import fem_sibia
from fem_sibia.anatomy.walls import find_walls
from fem_sibia.backends.choice import Backend
from fem_sibia.backends.matrix_free.space import MatrixFreeSpace
from fem_sibia.backends.transport import Transport
from fem_sibia.growth.habitat import Brain
from fem_sibia.growth.model import Model, Seed, Tumor
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned, padded
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.parallel.box import Box
from fem_sibia.workflows.tumor import synthetic
from fem_sibia.workflows.tumor.simulation import simulate


@dataclass(frozen=True)
class Case:
    """In the paper's units, but for `peak`: the weight of each true Gaussian."""

    rho: float
    k: float
    sigma: float
    gaussians: int
    peak: float


CASES = {
    "reac": Case(rho=15, k=0, sigma=np.pi / 10, gaussians=125, peak=1e-4),
    "dif": Case(rho=10, k=1e-2, sigma=np.pi / 10, gaussians=125, peak=1e-3),
    "ld": Case(rho=15, k=1e-1, sigma=np.pi / 15, gaussians=8, peak=2e-4),
}
INITIAL_DICE = 0.71
FILTER = 2.0
"""Millimetres, one voxel of 128³: the atlas is smoothed, as the paper's images are."""
COLUMNS = ("beta_v", "mu_brain", "dice_brain", "mu_tumor", "dice_tumor", "e_v", "e_c0")


def seed_place(atlas: Image) -> NDArray:
    """The deepest white matter of the upper right hemisphere."""
    white = binned(atlas.with_data(atlas.data[..., 1]).cropped(), 2.0).blurred(8.0)
    points = white.grid.points().reshape(-1, 3)
    offset = points - np.average(points, axis=0, weights=white.data.ravel())
    allowed = (offset[:, 0] > 20) & (offset[:, 2] > 0) & (abs(offset[:, 1]) < 25)
    return points[np.argmax(white.data.ravel() * allowed)].astype(float)


def calibrated_flow(atlas: Image, tumor: Tumor) -> tuple[Box, NDArray]:
    """A random velocity, scaled until the brain's Dice is the paper's at the start."""
    box, velocity = synthetic.random_velocity(atlas, speed=1.0, seed=1)
    coarse = binned(atlas.cropped(), 2.0)
    brain = Brain.share(coarse, {2.0}, MPI.COMM_SELF, find_walls)
    grown = simulate(replace(tumor, resolution=2.0), brain, None, Backend()).final
    sick = coarse.with_data(coarse.data * (1 - grown.resampled(coarse.grid).data[..., None]))
    before, low, high = coarse.data >= 0.5, 0.0, 16.0
    for _ in range(7):
        speed = (low + high) / 2
        after = synthetic.flow_map(box, speed * velocity).pull(sick, coarse.grid).data >= 0.5
        both, first, second = (x.sum(axis=(0, 1, 2)) for x in (before & after, before, after))
        dice = np.mean(2 * both / (first + second))
        low, high = (speed, high) if dice > INITIAL_DICE else (low, speed)
    return box, speed * velocity


def there_and_back(patient: synthetic.SyntheticPatient) -> float:
    """Equation (16): the error of transporting the true tumor with v and then with −v, at 128³."""
    grid = patient.anatomy.tissues.grid
    frame = np.eye(4)
    frame[:3, 3] = transform(grid.affine, (-0.5, -0.5, -0.5))
    box = Box(MPI.COMM_SELF, [n // 2 for n in grid.shape], 4.0, frame)
    space = MatrixFreeSpace(box)
    tumor = binned(patient.grown.final, 2.0).sample(transform(frame, space.points))
    v = patient.velocity.resampled(box.grid).data * box.interior()[..., None]
    v = np.ascontiguousarray(np.moveaxis(v, -1, 2), np.float32)
    state = space.state(tumor[:, None])
    for factor in (1.0, -1.0):
        state = Transport(space, 1, epsilon=2.0, factor=factor)([state, v])
    return float(np.linalg.norm(space.values(state)[:, 0] - tumor) / np.linalg.norm(tumor))


def experiment(
    name: str,
    out: Path,
    atlas: Path | None = None,
    *,
    rho: float | None = None,
    k: float | None = None,
    force: bool = False,
    **changes: Any,
) -> fem_sibia.Result:
    """`rho` and `k`, in the paper's units, replace the true ones in the inversion."""
    case, made = CASES[name], []
    sigma, middle = case.sigma * PAPER_UNIT, seed_place(read_atlas(atlas).anatomy.tissues)
    # Two neighbours at the centre of the grid, which for eight Gaussians lies between them.
    offsets = [[0, 0, 0], [0, 1, 0]] if case.gaussians % 2 else [[0.5, -0.5, 0.5], [0.5, 0.5, 0.5]]
    seed = Seed(middle + 1.5 * sigma * np.array(offsets), np.full(2, sigma), np.full(2, case.peak))
    model = Model(
        rho=case.rho, diffusivity=case.k * PAPER_UNIT**2, grey_growth=0, grey_diffusion=0, sulci=0
    )
    tumor = Tumor(model, seed, resolution=1.0)

    def make(tissues: Image) -> synthetic.SyntheticPatient:
        grid = synthetic.cube_around(tissues, 128, 2.0)
        smooth = padded(tissues.cropped(), 3 * FILTER).blurred(FILTER)
        patient = synthetic.make_patient(smooth, tumor, calibrated_flow(smooth, tumor), grid)
        made.append(
            replace(patient, atlas=binned(smooth.resampled(synthetic.subdivided(grid, 1.0)), 2.0))
        )
        return made[0]

    def add_transport_error(_: RunFolder, record: dict[str, Any]) -> None:
        record["metrics"]["transport_error"] = there_and_back(made[0])

    settings = {
        "resolution": 2.0,
        "affine": False,
        "mass_effect": False,
        "sulci": 0.0,
        "rho": case.rho if rho is None else rho,
        "diffusivity": (case.k if k is None else k) * PAPER_UNIT**2,
        "grey_growth": 0.0,
        "grey_diffusion": 0.0,
        "gaussians": case.gaussians,
        "sigma": sigma,
        "centre": tuple(middle),
        "beta_v_start": 1.0,
        "beta_v": 1e-4,
        "beta_w": 1e-4,
        "min_determinant": 0.01,
    }
    chosen = fem_sibia.CoupleSettings(**settings | changes)  # type: ignore[operator]
    return synthetic.recover(out, make, chosen, atlas=atlas, force=force, then=add_transport_error)


def table(result: fem_sibia.Result) -> str:
    titles = ("β_v", "μ_B", "Dice_B", "μ_T", "Dice_T", "e_v", "e_c0", "‖g‖rel")
    lines = ["iteration" + "".join(f"{title:>10}" for title in titles)]
    for row in result.history:
        cells = (
            f"{row[key]:.3g}" if key in row else "–" for key in (*COLUMNS, "relative_gradient")
        )
        lines.append(f"{row['iteration']:>9}" + "".join(f"{cell:>10}" for cell in cells))
    return "\n".join([*lines, f"transport there and back: {result.metrics['transport_error']:.2e}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", choices=CASES, required=True)
    parser.add_argument("--atlas", type=Path, help="default: MNI152")
    parser.add_argument("--rho", type=float, help="invert with this ρ, not the true one")
    parser.add_argument("--k", type=float, help="and this k, in the paper's units")
    parser.add_argument("--optimiser", choices=("lbfgs", "gauss-newton"), default="lbfgs")
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--force", action="store_true", help="replace an earlier OUT")
    given = parser.parse_args()
    first = MPI.COMM_WORLD.rank == 0
    logging.basicConfig(format="%(message)s", level=logging.WARNING if first else logging.ERROR)
    logging.getLogger("fem_sibia").setLevel(logging.INFO if first else logging.ERROR)
    try:
        result = experiment(given.case, **{k: v for k, v in vars(given).items() if k != "case"})
    except fem_sibia.SibiaError as error:
        raise SystemExit(f"error: {error}") from None
    if first:
        print(table(result))


if __name__ == "__main__":
    main()
