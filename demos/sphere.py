"""What the demos of growth laws share: a spherical brain, a tumor in it, and a Taylor test."""

import json
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from mpi4py import MPI

import fem_sibia as fs

SEED: dict[str, Any] = {"centre": [8, -4, 4], "sigma": 5, "weight": 1}
TISSUE = {"grey_growth": 1.0, "grey_diffusion": 1.0, "sulci": 0.0}
AFFINE = nib.affines.from_matvec(4 * np.eye(3), [-76] * 3)
POINTS = 4 * np.indices((39, 39, 39)) - 76


def image(values: Any) -> nib.Nifti1Image:
    return nib.Nifti1Image(np.asarray(values, "f4"), AFFINE)


def brain() -> dict[str, nib.Nifti1Image]:
    """Shells of white matter, grey matter and CSF, in voxels of 4 mm."""
    radius = np.linalg.norm(POINTS, axis=0)
    shells = {"wm": (0, 52), "gm": (52, 66), "csf": (66, 70)}
    return {name: image((radius >= low) & (radius < high)) for name, (low, high) in shells.items()}


def grow(out: Path, forms: fs.Forms, rho: float, k: float, **parameters: float) -> fs.Result:
    """Grow a tumor from `SEED` in that brain, with these values of the model's parameters."""
    true = {"format_version": 4, "rho": rho, "diffusivity": k, "parameters": parameters}
    if MPI.COMM_WORLD.rank == 0:
        out.mkdir(parents=True, exist_ok=True)
        (out / "true.json").write_text(
            json.dumps(true | TISSUE | {"seed": [SEED], "resolution": 4})
        )
    MPI.COMM_WORLD.barrier()
    return fs.grow(out / "true.json", out / "grown", atlas=brain(), forms=forms, force=True)


def settings(**more: Any) -> fs.FitSettings:
    """For an estimate with one Gaussian, in the double precision that a Taylor test needs."""
    seed = {"seed_gaussians": 1, "seed_sigma": SEED["sigma"], "beta_p": 0}
    quick = {"resolution": 4, "profile": False, "intervals": False, "precision": "float64"}
    return fs.FitSettings.from_dict({"estimate": True} | seed | quick | TISSUE | more)


def taylor_order(objective: Any) -> float:
    """The order of the remainder along a random direction. It is 2 if the gradient is right."""
    import pyadjoint

    random = np.random.default_rng(0)
    steps = {name: 0.1 * random.normal(size=x.shape) for name, x in objective.values.items()}
    return pyadjoint.taylor_test(objective, objective.point(), objective.point(steps))


def show(found: dict[str, float]) -> None:
    for name, value in found.items() if MPI.COMM_WORLD.rank == 0 else ():
        print(f"{name}: {value:.4f}")
