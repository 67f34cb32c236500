"""The rate of growth as a field, with an H1 prior.

    python demos/growth_field.py -o growth_field

The tumor grows at the rate rho exp(r(x)). In truth r rises to the left and the right of the seed,
and falls in front of it and behind it. The fit knows nothing of that. Its r has a vertex every
16 mm, and the prior

    1/2 integral (a |grad r|^2 + b r^2) dx

keeps it smooth, and near zero where the tumor tells nothing. DOLFINx assembles that prior, and the
result is a DOLFINx function.
"""

import argparse
from pathlib import Path
from typing import Any

import sphere
import ufl
from mpi4py import MPI

# isort: split
from dolfinx import fem

import fem_sibia as fs


def reaction(c: Any, r: Any) -> Any:
    return ufl.exp(r) * c * (1 - c)


def h1(r: Any) -> Any:
    return (1e-2 * ufl.inner(ufl.grad(r), ufl.grad(r)) + 1e-5 * r**2) / 2


def saddle(x: Any) -> Any:
    return ((x[0] - 8) ** 2 - (x[1] + 4) ** 2) / 2500


field = fs.Parameter(0, bounds=(-1, 1), prior=h1, spacing=16)
forms = fs.Forms(reaction=reaction, parameters={"r": field})


def experiment(out: Path) -> dict[str, float]:
    # 1. The true r is an image, which the same reaction takes by the same name.
    image = sphere.image(saddle(sphere.POINTS).clip(-1, 1))
    true = sphere.grow(out, fs.Forms(reaction=reaction, images={"r": image}), rho=7, k=30)
    patient = sphere.brain() | {"tumor": true.image("tumor")}

    # 2. Fit rho, k, the seed and the field. Further iterations would only wander along
    # the valley in which rho trades against r, each by its own rounding.
    problem = fs.TumorProblem(patient, forms=forms, settings=sphere.settings(tumor_iterations=15))
    order = sphere.taylor_order(problem.objective)
    estimate = problem.solve()

    # 3. The relative error of r in the tumor. Only the product rho exp(r) can be known.
    c = estimate.concentration
    r = estimate.fields["r"] + ufl.ln(estimate.values["rho"] / 7)
    exact = saddle(ufl.SpatialCoordinate(estimate.mesh))
    parts = (fem.assemble_scalar(fem.form(c * x**2 * ufl.dx)) for x in (r - exact, exact))
    error, size = map(MPI.COMM_WORLD.allreduce, parts)
    return {"Taylor order": order, "error of r": (error / size) ** 0.5} | estimate.values


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--out", type=Path, required=True)
    sphere.show(experiment(parser.parse_args().out))
