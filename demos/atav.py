"""A synthetic experiment of Scheufele et al., section 5.2: analytic tumor, analytic velocity.

    python demos/atav.py --case dif -o atav

A tumor grows in the MNI152 atlas from two Gaussians, and a known flow deforms the result into a
patient. The paper's scheme, which has no mass effect, then recovers both, with the settings of its
Tables 1 and 2. The patient is made at 1 mm and inverted at 2 mm.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nilearn import datasets
from numpy.typing import NDArray
from scipy import ndimage

import fem_sibia

UNIT = 256 / (2 * np.pi)
"""Millimetres in the paper's unit of length."""
CASES = {  # ρ, k, σ, the number of Gaussians, and the weight of the two true ones
    "reac": (15, 0, np.pi / 10, 125, 1e-4),
    "dif": (10, 1e-2, np.pi / 10, 125, 1e-3),
    "ld": (15, 1e-1, np.pi / 15, 8, 2e-4),
}
MIDDLE = np.array([27.0, -12.0, 30.0])
WHITE_MATTER_ONLY = {"grey_growth": 0.0, "grey_diffusion": 0.0, "sulci": 0.0}
COLUMNS = ("beta_v", "mu_brain", "dice_brain", "mu_tumor", "dice_tumor", "relative_gradient")


def smooth_atlas() -> tuple[dict[str, NDArray], NDArray]:
    """Tissue maps with the paper's filter of 2 mm, and their affine."""
    brain = datasets.load_mni152_brain_mask(resolution=1)
    loaders = datasets.load_mni152_gm_template, datasets.load_mni152_wm_template
    gm, wm = (load(resolution=1).get_fdata() * brain.get_fdata() for load in loaders)
    maps = {"gm": gm, "wm": wm, "csf": np.maximum(brain.get_fdata() - gm - wm, 0)}
    return {n: ndimage.gaussian_filter(x.astype("f4"), 2) for n, x in maps.items()}, brain.affine


def upstream(index: NDArray) -> NDArray:
    """Where a smooth velocity of up to 3 mm along each axis takes voxels (3, ...) from."""
    for _ in range(4):
        index = index - 3 / 4 * np.sin(np.roll(index, 1, 0) / 13) * np.cos(
            np.roll(index, 2, 0) / 17
        )
    return index


def experiment(case: str, out: Path, force: bool = False) -> tuple[fem_sibia.Result, float]:
    """Returns the run, and the mean error of its map in the brain, in mm."""
    rho, k, sigma, gaussians, weight = CASES[case]
    model: dict[str, Any] = {"rho": rho, "diffusivity": k * UNIT**2, **WHITE_MATTER_ONLY}
    maps, affine = smooth_atlas()
    atlas = {name: nib.Nifti1Image(x, affine) for name, x in maps.items()}

    # 1. Grow the tumor from two neighbours of the grid of Gaussians.
    offsets = [[0, 0, 0], [0, 1, 0]] if gaussians % 2 else [[0.5, -0.5, 0.5], [0.5, 0.5, 0.5]]
    centres = MIDDLE + 1.5 * sigma * UNIT * np.array(offsets)
    seed = [{"centre": x, "sigma": sigma * UNIT, "weight": weight} for x in centres.tolist()]
    out.mkdir(parents=True, exist_ok=True)
    (out / "true.json").write_text(json.dumps({"format_version": 2, **model, "seed": seed}))
    grown = fem_sibia.grow(out / "true.json", out / "true", atlas=atlas, force=force)
    tumor = grown.image("tumor").get_fdata(dtype=np.float32)

    # 2. Deform the brain that bears it.
    source = upstream(np.indices(tumor.shape).astype("f4"))
    sick = {name: x * (1 - tumor) for name, x in maps.items()} | {"tumor": tumor}
    moved = {name: ndimage.map_coordinates(x, source, order=1) for name, x in sick.items()}
    patient = {name: nib.Nifti1Image(x, affine) for name, x in moved.items()}

    # 3. Recover both.
    settings = fem_sibia.CoupleSettings(
        **model,
        mass_effect=False,
        resolution=2.0,
        affine=False,
        gaussians=gaussians,
        sigma=sigma * UNIT,
        centre=tuple(MIDDLE),
        beta_v_start=1.0,
        beta_v=1e-4,
        beta_w=1e-4,
        min_determinant=0.01,
    )
    result = fem_sibia.couple(patient, out / "run", atlas=atlas, settings=settings, force=force)
    brain = moved["gm"] + moved["wm"] > 0.5
    found = result.image("warp").get_fdata()[brain, 0] * [-1, -1, 1]  # from LPS
    true = (source[:, brain].T - np.argwhere(brain)) @ affine[:3, :3].T
    return result, float(np.linalg.norm(found - true, axis=1).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", choices=CASES, required=True)
    parser.add_argument("-o", "--out", type=Path, required=True)
    parser.add_argument("--force", action="store_true", help="replace an earlier OUT")
    try:
        result, error = experiment(**vars(parser.parse_args()))
    except fem_sibia.SibiaError as failure:
        raise SystemExit(f"error: {failure}") from None
    print("iteration" + "".join(f"{name:>19}" for name in COLUMNS))
    for row in result.history[1:]:
        print(f"{row['iteration']:>9}" + "".join(f"{row[name]:>19.3g}" for name in COLUMNS))
    print(f"the map is {error:.2f} mm off, on average")


if __name__ == "__main__":
    main()
