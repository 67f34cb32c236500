"""How well `couple --estimate` recovers ρ, k and the seed, when the map is unknown too.

    python benchmarks/recovery.py -o OUT [--threshold 0.25]

Five seeded patients are made at 1 mm and inverted at 2 mm, from guesses a factor of 3 off.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import fem_sibia
from fem_sibia.growth.tumor import GrowthModel, Seed, Tumor
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned
from fem_sibia.workflows.tumor import synthetic

GUESSES = ((3, 3), (1 / 3, 1 / 3), (3, 1 / 3), (1 / 3, 3), (1 / 3, 1 / 3))


def model(number: int) -> GrowthModel:
    rho, k = np.random.default_rng([number, 0]).uniform((7, 25), (12, 60))
    return GrowthModel(rho=rho, diffusivity=k)


def patient(number: int, threshold: float | None, atlas: Image) -> synthetic.SyntheticPatient:
    random = np.random.default_rng([number, 1])
    white = binned(atlas.with_data(atlas.data[..., 1]).cropped(), 2.0).blurred(4.0)
    centre = transform(white.affine, random.choice(np.argwhere(white.data > 0.85)))
    seed = Seed(centre[None] + random.uniform(-1, 1, 3), np.array([2.0]), np.array([1.0]))
    affine = np.eye(4)
    turn = Rotation.from_rotvec(random.normal(0, 4, 3), degrees=True)
    affine[:3] = np.column_stack(
        [turn.as_matrix() * random.uniform(1, 1.1, 3), random.normal(0, 2, 3)]
    )
    flow = synthetic.random_velocity(atlas, speed=3.5, seed=number + 10)
    grid, tumor = synthetic.cube_around(atlas, 112, 2.0), Tumor(model(number), seed, 1.0)
    return synthetic.make_patient(atlas, tumor, flow, grid, affine=affine, threshold=threshold)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--atlas", type=Path)
    parser.add_argument("--threshold", type=float, help="observe a segmentation at this level")
    parser.add_argument("--optimiser", choices=("lbfgs", "gauss-newton"), default="lbfgs")
    given = parser.parse_args()
    print(
        "| patient | ρ | found | k | found | seed error, mm | map error, mm | tumor Dice | flags |"
    )
    errors = []
    for number, (by_rho, by_k) in enumerate(GUESSES):
        true = model(number)
        settings = fem_sibia.CoupleSettings(
            resolution=2.0,
            estimate=True,
            rho=true.rho * by_rho,
            diffusivity=true.diffusivity * by_k,
            threshold=given.threshold or 0.5,
            optimiser=given.optimiser,
        )
        make, out = partial(patient, number, given.threshold), given.out / str(number)
        found = synthetic.recover(out, make, settings, atlas=given.atlas, force=True).metrics
        ratios = found["rho"] / true.rho, found["total_diffusivity"] / true.diffusivity
        errors.append([*(100 * abs(ratio - 1) for ratio in ratios), found["seed_error_mm"]])
        print(
            f"| {number} | {true.rho:.2f} | {found['rho']:.2f} | {true.diffusivity:.1f} | "
            f"{found['diffusivity']:.1f} | {found['seed_error_mm']:.1f} | "
            f"{found['map_error_mm']:.2f} | {found['dice_tumor']:.3f} | "
            f"{', '.join(found['on_bound'] + found['not_identified'])} |",
            flush=True,
        )
    for name, values in (("median", np.median(errors, axis=0)), ("worst", np.max(errors, axis=0))):
        print("{}: ρ {:.1f}%, k {:.1f}%, seed {:.1f} mm".format(name, *values))


if __name__ == "__main__":
    main()
