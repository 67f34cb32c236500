"""Two species: cells that either move or divide, with the rate of their switch recovered.

    python demos/two_species.py -o two_species

In the "go or grow" model, moving cells m diffuse, dividing cells d multiply, and each kind turns
into the other:

    dm/dt = div(k grad m) + rho s (d - m)
    dd/dt = rho (d (1 - c) - s (d - m)),    with c = m + d.

A tumor grows by it with rho = 9, k = 60 and s = 0.3. The scan shows c, and a second image shows the
dividing cells, as a PET of proliferation would. The fit recovers all three numbers.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import sphere

import fem_sibia as fs


def go(moving: Any, dividing: Any, switch: Any) -> Any:
    return switch * (dividing - moving)


def grow(moving: Any, dividing: Any, c: Any, switch: Any) -> Any:
    return dividing * (1 - c) - go(moving, dividing, switch)


forms = fs.Forms(
    species={
        "dividing": fs.Species(reaction=grow, diffusivity=0),  # the first species is the seed
        "moving": fs.Species(reaction=go),
    },
    parameters={"switch": fs.Parameter(0.6, bounds=(0.01, 2))},
)


def experiment(out: Path) -> dict[str, float]:
    # 1. Grow the true tumor. A run has an image of each species.
    true = sphere.grow(out, forms, rho=9, k=60, switch=0.3)
    patient = sphere.brain() | {"tumor": true.image("tumor")}

    # 2. Observe the dividing cells too, and fit.
    seen = fs.Observation(lambda dividing: dividing, true.image("species_dividing"))
    observed = replace(forms, observations={"proliferation": seen})
    problem = fs.TumorProblem(patient, forms=observed, settings=sphere.settings())
    order = sphere.taylor_order(problem.objective)
    return {"Taylor order": order} | problem.solve().values


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--out", type=Path, required=True)
    sphere.show(experiment(parser.parse_args().out))
