"""Your own growth law: Gompertz's in place of the logistic one, with its rate recovered.

    python demos/gompertz.py -o gompertz

Gompertz growth is dc/dt = -rho c ln c. A tumor grows by it in a ball of white matter, and `fit`
finds rho, the diffusivity and the seed from the concentration alone. UFL takes the law's
derivatives, and FFCx compiles them.
"""

import argparse
from pathlib import Path
from typing import Any

import sphere
import ufl

import fem_sibia as fs

RHO, DIFFUSIVITY, SEED = 2.5, 30.0, sphere.SEED
FEW_CELLS = 0.02


def gompertz(c: Any) -> Any:
    """The rate is capped for very few cells, or the faintest tail would fill the brain at once."""
    return c * ufl.ln((1 + FEW_CELLS) / (c + FEW_CELLS))


def experiment(out: Path) -> fs.Result:
    forms = fs.Forms(reaction=gompertz)

    # 1. Grow a tumor by the new law.
    patient = sphere.brain() | {"tumor": sphere.grow(out, forms, RHO, DIFFUSIVITY).image("tumor")}

    # 2. Recover it, from a guess of the diffusivity that is three times too low.
    settings = sphere.settings(diffusivity=10)
    return fs.fit(patient, out / "fitted", settings=settings, forms=forms, force=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--out", type=Path, required=True)
    found = experiment(parser.parse_args().out).metrics
    print(f"rho: {found['rho']:.3g}, and truly {RHO:g}")
    print(f"diffusivity: {found['total_diffusivity']:.3g}, and truly {DIFFUSIVITY:g}")
    print(f"seed: {found['seed_mm'][0]}, and truly {SEED['centre']}")
