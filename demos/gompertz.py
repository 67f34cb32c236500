"""Your own growth law: Gompertz's in place of the logistic one, with its rate recovered.

    python demos/gompertz.py -o gompertz

Gompertz growth is dc/dt = -rho c ln c. A tumor grows by it in a ball of white matter, and `fit`
finds rho, the diffusivity and the seed from the concentration alone. DOLFINx assembles the law, and
UFL takes its derivatives.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import ufl

import fem_sibia

RHO, DIFFUSIVITY, SEED = 2.5, 30.0, {"centre": [8, -4, 4], "sigma": 5, "weight": 1}
FEW_CELLS = 0.02


def gompertz(c: Any) -> Any:
    """The rate is capped for very few cells, or the faintest tail would fill the brain at once."""
    return c * ufl.ln((1 + FEW_CELLS) / (c + FEW_CELLS))


def brain() -> dict[str, nib.Nifti1Image]:
    """Shells of white matter, grey matter and CSF, in voxels of 4 mm."""
    affine = nib.affines.from_matvec(4 * np.eye(3), [-76] * 3)
    radius = np.linalg.norm(4 * np.indices((39, 39, 39)) - 76, axis=0)
    shells = {"wm": (0, 52), "gm": (52, 66), "csf": (66, 70)}
    return {
        name: nib.Nifti1Image(((radius >= low) & (radius < high)).astype("f4"), affine)
        for name, (low, high) in shells.items()
    }


def experiment(out: Path) -> fem_sibia.Result:
    forms, atlas = fem_sibia.Forms(reaction=gompertz), brain()
    tissue = {"grey_growth": 1.0, "grey_diffusion": 1.0, "sulci": 0.0}

    # 1. Grow a tumor by the new law.
    out.mkdir(parents=True, exist_ok=True)
    true = {"format_version": 2, "rho": RHO, "diffusivity": DIFFUSIVITY, "seed": [SEED], **tissue}
    (out / "true.json").write_text(json.dumps(true))
    growth = fem_sibia.GrowSettings(backend="hexahedra", resolution=4)
    grown = fem_sibia.grow(
        out / "true.json", out / "grown", atlas=atlas, settings=growth, forms=forms, force=True
    )

    # 2. Recover it, from a guess of the diffusivity that is three times too low.
    settings = fem_sibia.FitSettings.from_dict(
        {"backend": "hexahedra", "resolution": 4, "estimate": True, "diffusivity": 10, **tissue}
        | {"seed_gaussians": 1, "seed_sigma": SEED["sigma"], "profile": False, "intervals": False}
    )
    patient = atlas | {"tumor": grown.image("tumor")}
    return fem_sibia.fit(patient, out / "fitted", settings=settings, forms=forms, force=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--out", type=Path, required=True)
    found = experiment(parser.parse_args().out).metrics
    print(f"rho: {found['rho']:.3g}, and truly {RHO:g}")
    print(f"diffusivity: {found['total_diffusivity']:.3g}, and truly {DIFFUSIVITY:g}")
    print(f"seed: {found['seed_mm'][0]}, and truly {SEED['centre']}")
