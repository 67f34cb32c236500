"""The model over visits and treatments, against exact solutions and Taylor's theorem."""

from dataclasses import replace

import numpy as np
import pyadjoint
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp

from fem_sibia.backends.choice import Backend
from fem_sibia.growth import front
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.longitudinal import LongitudinalProblem, Visit
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.model import Levels, Model, Seed
from fem_sibia.growth.problem import Problem
from fem_sibia.growth.scan import Scan
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.growth.treatment import Treatment
from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.image import Grid, Image
from fem_sibia.inverse.tape import Field, Objective
from fem_sibia.inverse.terms import squares

AFFINE = np.c_[2 * np.eye(4, 3), [-44, -44, -44, 1]]
POINTS = Grid((45, 45, 45), AFFINE).points()
RADIUS = np.linalg.norm(POINTS, axis=-1)
LEVELS = Levels(threshold=0.5, core_threshold=0.9)
TRUE = Model(rho=0.03, diffusivity=0.15, sulci=0, radiosensitivity=0.02, kill_rate=0.015)
DOSE = Image(60 * np.exp(-((RADIUS / 35) ** 4)), AFFINE)
COURSES = (
    Treatment("surgery", 3, 3, Image((RADIUS < 6).astype("f4"), AFFINE)),
    Treatment("radiotherapy", 20, 40, DOSE, 15),
    Treatment("chemotherapy", 130, 160),
)


@pytest.fixture(scope="module")
def brain():
    white = (RADIUS < 43)[..., None] * np.float32([0, 1, 0])
    return Brain.share(Image(white, AFFINE), {2.0}, MPI.COMM_SELF)


def last(states):
    return [state for _, state in states][-1].copy()


def grown(brain, model, days):
    """The visits of a tumor that was a point 225 days before the first, and its states."""
    solver = ForwardSolver.within(brain, brain.box(2.0), model, Backend())
    state = solver.seeded(Seed(np.zeros((1, 3)), np.array([2.5]), np.ones(1)))[None]
    for start, day in zip([-225, *days], days, strict=False):
        state = last(solver.run(model, state, start, day))
        fine = solver.image(state).resampled(Grid((89, 89, 89), np.c_[np.eye(4, 3), AFFINE[:, 3]]))
        tumor, core = (fine.with_data((fine.data > x).astype("f4")) for x in LEVELS.thresholds)
        cavity = Image(solver.cavity(day), solver.box.grid.affine).resampled(fine.grid)
        yield Visit(day, Scan.of(Lesion(tumor, core, cavity))), solver, state


def test_sparse_cells_survive_by_the_linear_quadratic_law(brain):
    model = replace(TRUE, diffusivity=0, treatments=COURSES)
    solver = ForwardSolver.within(brain, brain.box(2.0), model, Backend(precision="float64"))
    found = last(solver.run(model, 1e-9 * solver.inside[None], 0, 145))
    each = DOSE.resampled(solver.box.grid).data / 15
    exact = 1e-9 * np.exp(0.03 * 145 - 15 * 0.02 * each * (1 + each / 10) - 0.015 * 15)
    room = solver.inside & (np.linalg.norm(solver.box.grid.points(), axis=-1) >= 6)
    np.testing.assert_allclose(found[0], exact * room, rtol=1e-5)


@pytest.mark.parametrize("day", [30, 60, 150])
def test_killed_cells_clear_over_weeks_and_crowded_ones_are_shielded(brain, day):
    """Against the differential equation of 20 Gy on day 10, whose effect ends on day 90."""
    dose = Treatment("radiotherapy", 10, 10, Image(20 + 0 * RADIUS, AFFINE))
    model = replace(TRUE, rho=0, diffusivity=0, treatments=(dose,), clearance_days=20, quiescence=1)
    solver = ForwardSolver.within(brain, brain.box(2.0), model, Backend(precision="float64"))
    start = np.resize([1e-6, 0.5, 0.99], solver.inside.shape) * solver.inside
    found = last(solver.run(model, start[None], 0, day))[0]

    def rate(t, c):
        return -0.02 * 20 * 3 * np.exp((10 - t) / 20) / (20 * (1 - np.exp(-4))) * c * (1 - c)

    exact = solve_ivp(rate, (10, min(day, 90)), [1e-6, 0.5, 0.99], rtol=1e-9, atol=1e-16).y[:, -1]
    np.testing.assert_allclose(found, np.resize(exact, found.shape) * solver.inside, rtol=1e-6)


def test_no_cell_enters_a_cavity(brain):
    model = replace(TRUE, rho=0, treatments=COURSES[:1])
    solver = ForwardSolver.within(brain, brain.box(2.0), model, Backend())
    room = solver.inside & (solver.cavity(3) == 0)
    found = last(solver.run(model, solver.inside[None].astype("f4"), 0, 100))
    assert room.sum() < solver.inside.sum() - 50
    np.testing.assert_allclose(found[0], room, atol=1e-4)


def test_the_front_of_an_outline_is_that_of_the_tumor_behind_it(brain):
    ((visit, solver, state),) = grown(brain, TRUE, [0])
    near = front.signed_distance(visit.scan.image, solver.mobility())
    target = MappedScan(visit.scan, visit.scan.image, LEVELS, distance=near).on(solver)
    found = target.restart(TRUE)(0 * state, solver.coefficients(TRUE))
    tail = (state > 0.01) & (state < 0.5)
    assert abs(found - state).max() < 0.12
    assert abs(np.log(found[tail] / state[tail]).mean()) < 0.15


def test_the_rates_and_the_sensitivities_are_recovered(brain):
    model = replace(TRUE, treatments=COURSES)
    visits = [x[0] for x in grown(brain, model, [0, 85, 125, 165])]
    guess = replace(model, radiosensitivity=0.035, kill_rate=0.008)
    course = LongitudinalProblem(brain, visits, guess, LEVELS, Backend())
    found = course.controls.model(course.calibrate().fine)
    speed = 2 * np.sqrt(model.rho * model.diffusivity)
    assert course.wave(found).travel(found) == pytest.approx(speed, rel=0.12)
    assert found.coefficients == pytest.approx(model.coefficients, rel=0.25)


@pytest.mark.parametrize("entry", range(4))
def test_the_gradient_by_each_rate(brain, entry):
    model = replace(TRUE, treatments=COURSES, clearance_days=5, quiescence=1)
    visits = [x[0] for x in grown(brain, model, [0, 70, 150])]
    course = LongitudinalProblem(brain, visits, model, LEVELS, Backend(precision="float64"))
    problem = Problem(course.solver(2.0), course.rates, course.scans, 0)
    control = course.controls.join(course.rates.usual) + [0.3, -0.2, -0.1, 0.2]
    objective = problem.objective(control, sharpness=2)
    # The restart has kinks, so the steps are too short to reach one.
    point, step = (Field(x, MPI.COMM_SELF) for x in (control + 0.01, 1e-3 * np.eye(4)[entry]))
    assert pyadjoint.taylor_test(objective, point, step) > 1.9


def test_each_step_has_a_tangent_whose_transpose_is_its_adjoint(brain):
    model, random = replace(TRUE, treatments=COURSES), np.random.default_rng(0)
    ((visit, _, state),) = grown(brain, TRUE, [0])
    solver = ForwardSolver.within(brain, brain.box(2.0), model, Backend(precision="float64"))
    near = front.signed_distance(visit.scan.image, solver.mobility())
    seen = MappedScan(visit.scan, visit.scan.image, LEVELS, distance=near, hidden=0.2)
    steps = [seen.on(solver).restart(model)]
    steps += [step for span in ((20, 21), (130, 135)) for _, step in solver.steps(model, *span)]
    room = solver.inside * (1 - solver.cavity(9))
    values = [np.roll(state, 3, 1).astype(float), *solver.coefficients(model).values()]
    for step in steps:
        c, w = (random.normal(size=state.shape) * room for _ in "cw")
        changes = [Field(x, MPI.COMM_SELF) for x in (c, *map(np.array, random.normal(size=4)))]

        def build(state, *coefficients, step=step, w=w):
            after = step(state, dict(zip(model.coefficients, coefficients, strict=True)))
            return [(squares(MPI.COMM_SELF, 1.0, after.array - w), [after])]

        objective = Objective(build, *(Field(x, MPI.COMM_SELF) for x in values))
        back = objective.tlm(changes)
        objective.hessian(changes)
        tangent = objective.tape.get_blocks()[-1].get_dependencies()[0].tlm_value
        assert np.vdot(tangent.array, w) == pytest.approx(back, rel=1e-9)
