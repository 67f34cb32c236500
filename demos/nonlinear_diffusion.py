"""A diffusivity D(c) that rises with the density of cells, with its steepness recovered.

    python demos/nonlinear_diffusion.py -o nonlinear_diffusion

Crowded cells push each other apart, so here

    dc/dt = div(k (1 + b c) grad c) + rho c (1 - c).

A tumor grows by it with rho = 7, k = 15 and b = 3. TAO recovers those from the concentration. The
objective is also a pyadjoint.ReducedFunctional, so any other optimiser or a sampler can take it:
the demo ends by evaluating it along b, as a sampler would.
"""

import argparse
from pathlib import Path
from typing import Any

import sphere

import fem_sibia as fs


def diffusivity(c: Any, crowding: Any, tissue: Any) -> Any:
    """`tissue` is the usual pattern: 1 in white matter, less in grey, and 0 in a barrier."""
    return tissue * (1 + crowding * c)


forms = fs.Forms(diffusivity=diffusivity, parameters={"crowding": fs.Parameter(1, bounds=(0, 10))})


def experiment(out: Path) -> dict[str, float]:
    # 1. Grow the true tumor.
    true = sphere.grow(out, forms, rho=7, k=15, crowding=3)
    patient = sphere.brain() | {"tumor": true.image("tumor")}

    # 2. Check the gradient, which UFL has derived, and fit.
    problem = fs.TumorProblem(patient, forms=forms, settings=sphere.settings())
    found = {"Taylor order": sphere.taylor_order(problem.objective)}
    found |= problem.solve().values

    # 3. The objective now stands at the estimate. A dict changes only the controls that it names.
    objective = problem.objective
    for crowding in (2, 3, 4):
        found[f"objective at b = {crowding}"] = objective({"crowding": crowding})
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--out", type=Path, required=True)
    sphere.show(experiment(parser.parse_args().out))
