"""Growth laws of a caller's own, against exact solutions and the assembled forms."""

import numpy as np
import pytest
import ufl
from growths import grown, growth_on
from mpi4py import MPI
from scipy.integrate import solve_ivp

from fem_sibia import Forms, InputError, Parameter, Species
from fem_sibia.backends.choice import Backend
from fem_sibia.growth.laws import built_in
from fem_sibia.growth.model import Model
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.parallel.box import Box

BOX = Box(MPI.COMM_SELF, (5, 4, 4), 2.0)
TURNED = np.array([[0, -1, 0, 9], [1, 0, 0, -30], [0, 0, 1, 4], [0, 0, 0, 1.0]])


def noise(seed, *shape):
    return np.random.default_rng(seed).uniform(0.1, 0.9, shape)


def solver(forms, box=BOX, precision="float64", **model):
    values = {name: x.value for name, x in forms.free.items()}
    given = Model(**{"rho": 1, "diffusivity": 0, "parameters": values} | model)
    white = np.tile([0.0, 1, 0], (*box.vertex_shape, 1))
    return ForwardSolver(box, white, given, Backend(precision=precision, forms=forms))


def final(own, state, start=0, end=1):
    return [x for _, x in own.run(own.model, state, start, end)][-1]


def test_the_logistic_reaction_is_of_fourth_order():
    inside, errors = BOX.interior(), []
    c = noise(1, *inside.shape) * inside / 50
    for steps in (32, 64):
        found = grown(growth_on(BOX, inside, inside * 1.0, steps=steps), c, rho=8, k=0)
        errors.append(abs(found - c / (c + (1 - c) * np.exp(-8))).max())
    assert np.log2(errors[0] / errors[1]) > 3.8
    assert errors[0] < 2e-5


def test_a_solve_takes_more_steps_once_its_rate_has_outgrown_them():
    inside = BOX.interior()
    found = grown(growth_on(BOX, inside, inside * 1.0, steps=4), 0.01 * inside, rho=60, k=0)
    np.testing.assert_allclose(found, inside, atol=1e-9)


def test_gompertz_follows_its_exact_solution():
    own = solver(Forms(reaction=lambda u: u * ufl.ln(1.001 / (u + 0.001))), rho=1.5)
    c = noise(1, 1, *BOX.vertex_shape) * own.inside
    np.testing.assert_allclose(final(own, c), c ** np.exp(-1.5), atol=4e-3)


@pytest.mark.parametrize("spelling", ["x", "SpatialCoordinate"])
def test_a_reaction_takes_the_place_in_ras_and_the_time(spelling):
    box = Box(MPI.COMM_SELF, (4, 3, 3), 2.0, TURNED)

    def law(c, x, t, k=10):
        place = x if spelling == "x" else ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(c))
        return c * t * place[0] / k

    own = solver(Forms(reaction=law), box)
    expected = 0.1 * own.inside * np.exp(1.5 * box.grid.points()[..., 0] / 10)
    np.testing.assert_allclose(final(own, 0.1 * own.inside[None], 1, 2)[0], expected, rtol=1e-5)


def test_species_react_as_their_differential_equations():
    own = solver(built_in("necrosis"), rho=6)
    found = final(own, np.stack([0.3 * own.inside, 0 * own.inside]))[:, 2, 2, 2]

    def rates(_, u):
        dying = u[0] * u.sum() ** 12
        return [6 * (u[0] * (1 - u.sum()) - dying), 6 * dying]

    exact = solve_ivp(rates, (0, 1), [0.3, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    assert exact[1] > 0.2
    np.testing.assert_allclose(found, exact, atol=5e-5)


def test_a_diffusivity_of_the_state_follows_barenblatts_solution():
    def exact(x, t):
        return np.maximum(1 - x**2 / (6 * (t + 1) ** (2 / 3)), 0) / (t + 1) ** (1 / 3)

    errors = []
    for n in (80, 320):
        box = Box(MPI.COMM_SELF, (n, 2, 2), 12 / n)
        inside, x = box.interior(), box.vertices()[..., 0] - 6
        growth = growth_on(box, inside, forms=Forms(diffusivity=lambda c: c), steps=n // 4)
        found = grown(growth, exact(x, 0) * inside, rho=0, k=2)
        errors.append(abs(found - exact(x, 2))[inside].mean())
    assert errors[1] < errors[0] / 8 < 2e-4


def go_or_grow():
    def tensor(moving, resting, a, t):
        return (1 + t - resting / 2) * ufl.Identity(3) + a * moving * ufl.as_matrix(np.ones((3, 3)))

    species = {
        "moving": Species(
            reaction=lambda moving, resting, b: b * resting**b - moving, diffusivity=tensor
        ),
        "resting": Species(
            reaction=lambda resting, moving, c: resting * (1 - c) + moving, diffusivity=0
        ),
        "food": Species(
            reaction=lambda food, c: -c * food, diffusivity=lambda food: food, cells=False
        ),
    }
    return Forms(species=species, parameters={"a": Parameter(0.3), "b": Parameter(1.4)})


@pytest.fixture(scope="module")
def linearised():
    box, found = Box(MPI.COMM_SELF, (5, 4, 4), 2.0, TURNED), {}
    inside = box.interior()
    inside[2, 2, 2] = False
    for name in ("matrix-free", "hexahedra"):
        growth = growth_on(box, inside, name=name, forms=go_or_grow(), steps=3)
        point, change = (
            [noise(n, 3, *inside.shape) * inside / 2, *map(np.array, noise(n, len(growth.names)))]
            for n in (1, 2)
        )
        weights = noise(3, 3, *inside.shape) * inside
        value = growth(point).copy()
        tangent, adjoint = growth.tangent(change), growth.adjoint(weights, [True] * len(point))
        found[name] = growth, point, change, weights, [value, tangent, *adjoint]
    return found


def test_a_nonlinear_system_has_its_tangent_and_its_adjoint(linearised):
    growth, point, change, weights, (_, tangent, *adjoint) = linearised["matrix-free"]
    assert set(growth.names) == {"rho", "k", "a", "b"}
    ends = [
        growth([x + h * d for x, d in zip(point, change, strict=True)]).copy()
        for h in (1e-6, -1e-6)
    ]
    np.testing.assert_allclose(tangent, (ends[0] - ends[1]) / 2e-6, atol=1e-8)
    back = sum(np.vdot(g, d) for g, d in zip(adjoint, change, strict=True))
    assert back == pytest.approx(np.vdot(tangent, weights), rel=1e-11)


def test_its_sweeps_agree_with_the_assembled_form(linearised):
    for ours, theirs in zip(*(x[-1] for x in linearised.values()), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10 * abs(theirs).max())


@pytest.mark.parametrize(
    ("forms", "cause"),
    [
        ({"reaction": lambda c, dose: c}, "reaction takes dose, which is no species, parameter"),
        ({"reaction": lambda c: 1 - c}, "must be 0 at c = 0"),
        ({"reaction": lambda c: -c * ufl.ln(c)}, "reaction is not finite at c = 0"),
        ({"reaction": lambda c: c / (c - 0.5)}, "reaction is not finite at c = 0.5"),
        ({"reaction": lambda c: ufl.sqrt(c) - c}, "slope below 1000, but is steeper at c = 0"),
        ({"reaction": lambda c, x: c * x}, r"must return a number, but returns the shape \(3,\)"),
        ({"reaction": lambda c: None}, "must return a number in UFL, not None"),
        ({"reaction": lambda c: (c, c)}, "must return a number in UFL"),
        ({"reaction": lambda c: np.exp(c)}, "write it with UFL's functions"),
        ({"reaction": lambda c: c if c > 0 else 0}, "write it with UFL's functions"),
        ({"reaction": lambda c: c.dx(0)}, "takes a gradient"),
        ({"diffusivity": lambda c: 0.7 - c}, "diffusivity is negative, or not finite"),
        ({"diffusivity": lambda gm: 1 / gm}, "diffusivity is negative, or not finite"),
        (
            {"diffusivity": lambda wm: ufl.Identity(2)},
            r"3 × 3 tensor, but returns the shape \(2, 2\)",
        ),
        (
            {"species": {"p": Species(), "n": Species(reaction=lambda p: 1)}},
            "reaction of n must be 0",
        ),
        ({"parameters": {"rho": 1}}, "the name rho has another meaning"),
        ({"parameters": {"a": "1"}}, "parameters must be a dict with a fem_sibia.Parameter"),
    ],
)
def test_a_law_that_cannot_be_solved_is_refused_in_its_own_terms(forms, cause):
    with pytest.raises(InputError, match=cause):
        solver(Forms(**forms))


def test_an_exponent_has_its_gradient_in_single_precision_where_there_are_no_cells():
    forms = Forms(
        reaction=lambda c, theta: c * (1 - c**theta), parameters={"theta": Parameter(0.3)}
    )
    found = []
    for precision in ("float32", "float64"):
        own = solver(forms, precision=precision, rho=3)
        c = (noise(1, 1, *BOX.vertex_shape) - 0.5).clip(0) * own.inside
        step = own.growth(own.model)
        step(c, own.coefficients(own.model))
        by = step.operator.adjoint(np.ones_like(c), [True] * 4)[1:]
        found.append(by[step.names.index("theta")])
    assert found[0] == pytest.approx(found[1], rel=1e-4)
