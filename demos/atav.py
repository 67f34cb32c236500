"""A synthetic experiment of Scheufele et al., section 5.2: analytic tumor, analytic velocity.

    python demos/atav.py --case dif -o atav

A tumor grows in an atlas from two Gaussians, and a known flow deforms the result into a
patient. The paper's scheme, which has no mass effect, then recovers both, with the settings of its
Tables 1 and 2. The patient is made on the atlas's grid and inverted at 2 mm.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import NDArray
from scipy import ndimage

import fem_sibia
from fem_sibia.io.images.subjects import read_atlas

UNIT = 256 / (2 * np.pi)
"""Millimetres in the paper's unit of length."""
CASES = {  # ρ, k, σ, the number of Gaussians, and the weight of the two true ones
    "reac": (15, 0, np.pi / 10, 125, 1e-4),
    "dif": (10, 1e-2, np.pi / 10, 125, 1e-3),
    "ld": (15, 1e-1, np.pi / 15, 8, 2e-4),
}
MIDDLE = np.array([27.0, -12.0, 30.0])
"""Of the Gaussians, in MNI152."""
WHITE_MATTER_ONLY: dict[str, Any] = {"grey_growth": 0.0, "grey_diffusion": 0.0, "sulci": 0.0}
COLUMNS = ("beta_v", "mu_brain", "dice_brain", "mu_tumor", "dice_tumor", "relative_gradient")


def smooth_atlas(path: Path | None) -> tuple[dict[str, NDArray], NDArray]:
    """Tissue maps with the paper's filter of 2 mm, and their affine."""
    tissues = read_atlas(path).anatomy.tissues.blurred(2.0)
    maps = np.moveaxis(tissues.data, -1, 0)
    return dict(zip(("gm", "wm", "csf"), maps, strict=True)), tissues.affine


def seed_place(white: NDArray, affine: NDArray) -> NDArray:
    """The deepest white matter of the upper right hemisphere."""
    depth = ndimage.gaussian_filter(white, 8 / voxel_sizes(affine))[white > 0.5]
    points = apply_affine(affine, np.argwhere(white > 0.5))
    x, y, z = (points - points.mean(axis=0)).T
    return points[np.argmax(depth * ((x > 20) & (z > 0) & (abs(y) < 25)))]


def upstream(x: NDArray) -> NDArray:
    """Where a smooth velocity of up to 3 mm along each axis takes points (3, ...) from."""
    for _ in range(4):
        x = x - 3 / 4 * np.sin(np.roll(x, 1, 0) / 13) * np.cos(np.roll(x, 2, 0) / 17)
    return x


def experiment(
    case: str,
    out: Path,
    force: bool = False,
    *,
    atlas: Path | None = None,
    rho: float | None = None,
    k: float | None = None,
    optimiser: Any = "lbfgs",
) -> tuple[fem_sibia.Result, float]:
    """Returns the run, and the mean error of its map in the brain, in mm.

    `rho` and `k`, in the paper's units, replace the true ones in the inversion.
    """
    true_rho, true_k, sigma, gaussians, weight = CASES[case]
    model = {"rho": true_rho, "diffusivity": true_k * UNIT**2, **WHITE_MATTER_ONLY}
    maps, affine = smooth_atlas(atlas)
    middle = MIDDLE if atlas is None else seed_place(maps["wm"], affine)
    healthy = {name: nib.Nifti1Image(x, affine) for name, x in maps.items()}

    # 1. Grow the tumor from two neighbours of the grid of Gaussians.
    offsets = [[0, 0, 0], [0, 1, 0]] if gaussians % 2 else [[0.5, -0.5, 0.5], [0.5, 0.5, 0.5]]
    centres = middle + 1.5 * sigma * UNIT * np.array(offsets)
    seed = [{"centre": x, "sigma": sigma * UNIT, "weight": weight} for x in centres.tolist()]
    out.mkdir(parents=True, exist_ok=True)
    (out / "true.json").write_text(json.dumps({"format_version": 2, **model, "seed": seed}))
    grown = fem_sibia.grow(out / "true.json", out / "true", atlas=healthy, force=force)
    tumor = grown.image("tumor").get_fdata(dtype=np.float32)

    # 2. Deform the brain that bears it.
    spacing = voxel_sizes(affine).astype("f4").reshape(3, 1, 1, 1)
    source = upstream(np.indices(tumor.shape, "f4") * spacing) / spacing
    sick = {name: x * (1 - tumor) for name, x in maps.items()} | {"tumor": tumor}
    moved = {name: ndimage.map_coordinates(x, source, order=1) for name, x in sick.items()}
    patient = {name: nib.Nifti1Image(x, affine) for name, x in moved.items()}

    # 3. Recover both.
    settings = fem_sibia.CoupleSettings(
        **WHITE_MATTER_ONLY,
        rho=true_rho if rho is None else rho,
        diffusivity=(true_k if k is None else k) * UNIT**2,
        optimiser=optimiser,
        mass_effect=False,
        resolution=2.0,
        affine=False,
        gaussians=gaussians,
        sigma=sigma * UNIT,
        centre=tuple(middle),
        beta_v_start=1.0,
        beta_v=1e-4,
        beta_w=1e-4,
        min_determinant=0.01,
    )
    result = fem_sibia.couple(patient, out / "run", atlas=healthy, settings=settings, force=force)
    brain = moved["gm"] + moved["wm"] > 0.5
    found = result.image("warp").get_fdata()[brain, 0] * [-1, -1, 1]  # from LPS
    true = (source[:, brain].T - np.argwhere(brain)) @ affine[:3, :3].T
    return result, float(np.linalg.norm(found - true, axis=1).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", choices=CASES, required=True)
    parser.add_argument("--atlas", type=Path, help="default: MNI152")
    parser.add_argument("--rho", type=float, help="invert with this ρ, not the true one")
    parser.add_argument("--k", type=float, help="and this k, in the paper's units")
    parser.add_argument("--optimiser", choices=("lbfgs", "gauss-newton"), default="lbfgs")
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
