"""How well `couple --estimate` recovers a known tumor, and whether its intervals hold the truth.

Each tumor grows at 1 mm in one of four brains of DATA, and pushes it. Its thresholds and its
diffusivity in grey matter are not quite those that the inversion assumes, and its outlines are a
millimetre off. The inversion runs at 2 mm, with the default atlas.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from measure import Rows, main
from scipy.special import expit, logit

import fem_sibia
from fem_sibia.growth.model import Levels, Model, Seed, Tumor, volume_changes
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.workflows.tumor import synthetic
from fem_sibia.workflows.tumor.patients import write_anatomy

BRAINS = ("sri24", "ernie/wmparc.mgz", "abby/wmparc.mgz", "bert/wmparc.mgz")
SETTINGS = fem_sibia.CoupleSettings(resolution=2.0, estimate=True, profile=False)


def patient(number: int, brain: Image) -> synthetic.SyntheticPatient:
    random, model = np.random.default_rng(number), Model.of(SETTINGS)
    rho, travel = random.uniform((11, 30), (16, 38))
    grey = model.grey_diffusion * np.exp(random.normal(0, 0.3))
    model = replace(model, rho=rho, diffusivity=travel**2 / 4 / rho, grey_diffusion=grey)
    white = binned(brain.with_data(brain.data[..., 1]).cropped(), 2.0).blurred(4.0)
    places = transform(white.affine, np.argwhere(white.data > 0.8))
    centre = random.choice(places[places[:, 2] > np.quantile(places[:, 2], 0.1)])
    seed = Seed(centre[None] + random.uniform(-1, 1, 3), np.array([2.0]), np.array([1.0]))
    low, high = expit(logit([0.5, 0.9]) + random.normal(0, 0.3, 2))
    levels = Levels(threshold=low, core_threshold=high)
    tumor = Tumor(replace(model, mass_effect=random.uniform(0.3, 1.2)), seed, 1.0, levels)
    grid = synthetic.cube_around(brain, 112, 2.0)
    noise = Image(random.standard_normal((*grid.shape, 3), np.float32), grid.affine).blurred(4.0)
    error = noise.with_data(noise.data / noise.data.std())
    flow = synthetic.random_velocity(brain, speed=2.0, seed=number)
    return synthetic.make_patient(brain, tumor, flow, grid, outline_error=error)


def truths(made: synthetic.SyntheticPatient) -> dict[str, float]:
    tumor, final = made.tumor, made.grown.final
    core = np.sum(final.data >= tumor.levels.core_threshold) * final.grid.voxel_volume / 1000
    assert made.push is not None
    return {
        "rho": tumor.model.rho,
        "total_diffusivity": tumor.model.total_diffusivity,
        "infiltration_length_mm": (tumor.model.total_diffusivity / tumor.model.rho) ** 0.5,
        "front_travel_mm": 2 * (tumor.model.total_diffusivity * tumor.model.rho) ** 0.5,
        "displaced_ml": float(core * np.expm1(volume_changes(tumor.model.mass_effect)[0, 0])),
        "largest_push_mm": float(np.linalg.norm(made.push.forth.data, axis=3).max()),
    }


def trial(number: int, data: Path, out: Path) -> dict[str, tuple[float, float, bool]]:
    """For each estimate: its error, the half width of its interval, and whether that holds."""
    made = patient(number, read_atlas(data / BRAINS[number % len(BRAINS)]).anatomy.tissues)
    write_anatomy(out / f"patient_{number}", made.anatomy)
    run = out / f"patient_{number}", out / f"run_{number}"
    found, outcome = fem_sibia.couple(*run, settings=SETTINGS, force=True).metrics, {}
    for name, true in truths(made).items():
        low, high = found["intervals"][name]
        errors = 100 * (found[name] / true - 1), 50 * (high - low) / true
        outcome[f"{name}, %"] = *errors, low <= true <= high
    error = float(np.linalg.norm(found["seed_patient_mm"][0] - made.origin))
    spread = found["seed_patient_spread_mm"][0]
    outcome["origin, mm"] = error, spread, error <= spread
    core = made.anatomy.core
    assert core is not None
    middle = transform(core.affine, np.argwhere(core.data >= 0.5).mean(axis=0))
    outcome["the core's centre, mm"] = float(np.linalg.norm(middle - made.origin)), np.nan, False
    return outcome


def tumors(data: Path, out: Path) -> Rows:
    trials = [trial(number, data, out) for number in range(20, 30)]
    for name in trials[0]:
        errors, widths, held = np.transpose([one[name] for one in trials])
        row = {"median error": np.median(abs(errors)), "worst": abs(errors).max()}
        yield {"estimate": name} | row | {"half width": np.median(widths), "held": held.sum()}


if __name__ == "__main__":
    main(__doc__, tumors)
