"""Taylor tests of every block and of the whole objectives, and Gauss–Newton's Hessian."""

from dataclasses import replace

import numpy as np
import phantoms
import pytest
from mpi4py import MPI

from fem_sibia import CoupleSettings, Forms
from fem_sibia.backends.choice import Backend
from fem_sibia.backends.smoothing import RoundSmoothing, Smoothing
from fem_sibia.backends.transport import Transport
from fem_sibia.coupling.mass_effect import MassEffect
from fem_sibia.coupling.schedule import Schedule, Step
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.controls import Controls
from fem_sibia.growth.gaussians import cubic_basis
from fem_sibia.growth.mapped import MappedScan
from fem_sibia.growth.model import Levels, Model
from fem_sibia.growth.observation import visible
from fem_sibia.growth.origins import Origins
from fem_sibia.growth.problem import Problem
from fem_sibia.growth.scan import Scan
from fem_sibia.growth.solver import ForwardSolver
from fem_sibia.growth.weights import Weights
from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.image import Image
from fem_sibia.inverse.joint import Joint
from fem_sibia.inverse.tape import Field, Objective, apply
from fem_sibia.inverse.terms import Offset
from fem_sibia.maps.flows import Deformation
from fem_sibia.parallel.box import Box
from fem_sibia.registration.correlation import LocalCorrelation
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.stages import Pair, Registration, Source, Stage

COMM = MPI.COMM_SELF
DOUBLE = Backend(precision="float64")


def noise(shape, seed):
    return np.random.default_rng(seed).normal(size=shape)


def fields(arrays):
    return [Field(array, COMM) for array in arrays]


def assert_taylor(objective, directions, step=1e-2):
    """Away from the point where the tape was recorded, so that replaying it is tested too."""
    point = [
        c.control.array + step * d[::-1]
        for c, d in zip(objective.controls, directions, strict=True)
    ]
    value = objective(fields(point))
    slope = sum(
        np.vdot(g.array, d) for g, d in zip(objective.derivative(), directions, strict=True)
    )
    remainders = [
        abs(
            objective(fields(x + h * d for x, d in zip(point, directions, strict=True)))
            - value
            - h * slope
        )
        for h in step / 4 / 2 ** np.arange(4)
    ]
    assert abs(slope) * step / 32 > 3 * remainders[-1], "the first-order term must matter"
    assert np.log2(np.divide(remainders[:-1], remainders[1:])) == pytest.approx(2, abs=0.1)


def assert_gauss_newton(objective, first, second):
    """At a zero residual the Gauss–Newton Hessian is the true one."""
    point = objective.controls[0].control.array
    products = [objective.hessian(fields([d]))[0].array.copy() for d in (first, second)]
    assert np.vdot(second, products[0]) == pytest.approx(np.vdot(first, products[1]), rel=1e-9)
    gradients = []
    for h in (1e-5, -1e-5):
        objective(fields([point + h * first]))
        gradients.append(objective.derivative()[0].array.copy())
    difference = (gradients[0] - gradients[1]) / 2e-5
    assert np.linalg.norm(products[0] - difference) < 1e-5 * np.linalg.norm(difference)


@pytest.fixture(scope="module")
def box():
    return Box(COMM, (6, 7, 9), 2.0)


@pytest.fixture(scope="module")
def space(box):
    return DOUBLE.image_space(box)


def velocity(box, seed):
    inside = box.interior()
    return noise(box.velocity_shape, seed) * inside.reshape(*inside.shape[:2], 1, *inside.shape[2:])


def image(space, seed, channels=1):
    return space.state(noise((len(space.points), channels), seed))


@pytest.mark.parametrize("states", [100, 4])
def test_transport_block(box, space, states):
    u, target = image(space, 1, 2), Field(image(space, 2, 2), COMM)
    transport = Transport(space, 2, epsilon=1.0, steps=9, budget=states * u.nbytes)
    objective = Objective(
        lambda u, v: [(space.misfit([1, 2]), [apply(transport, u, v), target])],
        *fields([u, velocity(box, 3) / 2]),
    )
    assert_taylor(objective, [image(space, 4, 2), velocity(box, 5)], step=1e-3)


def test_transport_block_on_triangles():
    box = Box(COMM, (6, 6), 1.0)
    space = Backend("tetrahedra").image_space(box)
    u, target = fields([image(space, 1), image(space, 2)])
    transport = Transport(space, 1, epsilon=1.0, steps=9)
    objective = Objective(
        lambda v: [(space.misfit([1]), [apply(transport, u, v), target])],
        Field(velocity(box, 3) / 4, COMM),
    )
    assert_taylor(objective, [velocity(box, 5)], step=1e-3)


@pytest.mark.parametrize("kind", [Smoothing, RoundSmoothing])
def test_smoothing_and_regulariser_blocks(box, space, kind):
    smoothing = kind(box, lambda x: 1 / (1 + 3 * x), np.float64, band=0.7)

    def build(control):
        v = apply(smoothing, control)
        rough = Offset(space.roughness(0.7), velocity(box, 1))
        return [(rough, [v]), (space.compression(2.0, 3.0, noise(box.cell_shape, 2)), [v])]

    objective = Objective(build, Field(noise(smoothing.shape, 3), COMM))
    assert_taylor(objective, [noise(smoothing.shape, 4)])


@pytest.mark.parametrize("misfit", ["huber", "correlation", "information"])
def test_misfit_blocks(box, space, misfit):
    def build(a, b):
        if misfit == "huber":
            return [(space.misfit([1.0], abs(image(space, 5)), 1.5), [a, b])]
        weight = noise(box.cell_shape, 5).clip(0)
        return [
            (
                LocalCorrelation(box, weight, 0.3, 0.01, misfit == "information"),
                [apply(space.moments(), a, b)],
            )
        ]

    objective = Objective(build, *fields([image(space, 1), image(space, 2)]))
    assert_taylor(objective, [image(space, 3), image(space, 4)], step=2e-3)


@pytest.fixture(scope="module")
def atlas():
    grid = phantoms.grid(8.0)
    return Image(phantoms.tissues(grid.points()), grid.affine)


@pytest.fixture(scope="module", params=["isotropic", "anisotropic"])
def solver(request, atlas):
    brain = Brain.share(atlas, {4.0}, COMM)
    box = brain.box(4.0, np.array([[20.0, 10.0, 15.0]]), 24.0)
    if request.param == "isotropic":
        return ForwardSolver.within(brain, box, Model(rho=5, diffusivity=70), DOUBLE)
    model = Model(rho=5, diffusivity=20, anisotropic_diffusivity=40)
    return ForwardSolver.within(
        brain, box, model, DOUBLE, np.tile([2, 1, 1, 0.8, 0.1, -0.3], (*box.vertex_shape, 1))
    )


def weights(solver):
    basis = cubic_basis(np.array([[20.0, 10.0, 15.0]]), np.eye(4), 8, 6.0)
    return Weights.scaled_for(solver, *basis), 1 + 0.2 * noise(8, 1)


def origins(solver):
    centres = np.array([[20.0, 10.0, 15.0], [24.0, 5.0, 13.0]])
    weights, focus = np.array([0.7, 0.3]), np.zeros(2, int)
    middles, one = weights[None] @ centres, np.ones(1)
    unknowns = Origins(
        centres, np.full(2, 5.0), weights, np.full(2, 20.0), focus, one, middles, one, np.array(3.0)
    )
    return unknowns, Controls(unknowns, Forms(), solver.model).start(
        {"log_k": np.log(solver.model.total_diffusivity), "log_rho": np.log(solver.model.rho)}
    )


def seen(solver, whole, core=0.0, cavity=0.0, **more):
    channels = np.stack(np.broadcast_arrays(whole, core, cavity), axis=-1, dtype=float)
    return MappedScan(
        Scan(image := Image(channels, solver.box.grid.affine), image, []), image, **more
    )


@pytest.mark.parametrize("levels", [Levels(), Levels(threshold=0.2, core_threshold=0.5)])
@pytest.mark.parametrize("kind", [weights, origins])
def test_tumor_objective(solver, kind, levels):
    unknowns, control = kind(solver)
    points = solver.box.local_grid.points()
    whole, core = (phantoms.ball([24, 12, 15], radius)(points) for radius in (12, 6))
    visits = [seen(solver, core, core / 2, time=0.7, levels=levels)]
    visits.append(seen(solver, whole, core, core / 3, levels=levels))
    objective = Problem(solver, unknowns, visits, 0.1).objective(control)
    assert_taylor(objective, [noise(len(control), 2)], step=3e-4)


def test_the_priors_of_an_estimate(solver):
    unknowns, control = origins(solver)
    unknowns = replace(unknowns, middles=unknowns.middles + 3)
    named = Controls(unknowns, Forms(), solver.model).named
    objective = Objective(lambda x: unknowns.record(solver, named(x))[1], Field(control, COMM))
    assert_taylor(objective, [noise(len(control), 2)], step=1e-3)


@pytest.mark.parametrize("index", [0, 1], ids=["rho", "k"])
def test_growth_block_in_each_coefficient(solver, index):
    unknowns, control = origins(solver)
    objective = Problem(solver, unknowns, [seen(solver, solver.inside / 9)], 0).objective(control)
    direction = np.eye(len(control))[index]
    assert_taylor(objective, [direction], step=1e-2)


@pytest.mark.parametrize(("kind", "threshold"), [(weights, None), (origins, None), (origins, 0.3)])
def test_tumor_hessian(solver, kind, threshold):
    unknowns, control = kind(solver)
    c = Problem(solver, unknowns, [seen(solver, solver.inside)], 0).state(control)[0]
    shown = visible(c, threshold, unknowns.SHARPNESS) if threshold else c
    observation = seen(solver, shown, levels=Levels(threshold=threshold))
    objective = Problem(solver, unknowns, [observation], 0).objective(control)
    assert_gauss_newton(objective, noise(len(control), 2), noise(len(control), 3))


def test_registration_hessian(box, space):
    smoothing = Smoothing(box, lambda x: 1 / (1 + x), np.float64)
    control, u = noise(smoothing.shape, 1), image(space, 2, 2)
    target = Transport(space, 2, epsilon=1.0, steps=5)([u, smoothing([control])])

    def build(control):
        v = apply(smoothing, control)
        moved = apply(Transport(space, 2, epsilon=1.0, steps=5), Field(u, COMM), v)
        return [
            (space.misfit([1, 3]), [moved, Field(target, COMM)]),
            (space.roughness(0.1), [v]),
            (space.compression(0.1, 2.0), [v]),
        ]

    objective = Objective(build, Field(control, COMM))
    assert_gauss_newton(objective, noise(control.shape, 3), noise(control.shape, 4))


@pytest.fixture(scope="module")
def patient(atlas):
    points = phantoms.bend(atlas.grid.points())
    c = phantoms.ball([20, 10, 15], 16)(points)[..., None].astype(np.float32)
    return atlas.with_data(np.concatenate([phantoms.tissues(points) * (1 - c), c], axis=3))


def test_objective_in_the_strength_of_the_push(atlas, patient):
    """The atlas is linear here, since an interpolated image has kinks."""
    domain, wide = Domain(atlas, patient, np.eye(4), [8.0], DOUBLE, COMM), phantoms.grid(8.0, 240.0)
    ramps = np.float32(0.4 + wide.points() / 50)
    roomy = Image(np.concatenate([ramps, ramps.sum(3, keepdims=True)], axis=3), wide.affine)
    level = Registration(domain, 8.0, Pair(domain.moving(roomy, 8.0), domain.fixed(patient, 8.0)))
    scan, box = Scan.of(Lesion(patient.with_data(patient.data[..., 3]))), domain.box(8.0)
    push = MassEffect(domain, Brain.share(atlas, [], COMM), scan, CoupleSettings())
    push.prepare(Deformation(box), seeking=True)
    stage = Schedule([8.0], CoupleSettings()).stage(Step(0.1, 8.0), pushing=True)
    smoothing = Smoothing(box, lambda x: 1 / (1 + 100 * x), np.float64)
    joint = Joint(COMM, smoothing.shape, push.scalar.scale)
    start = joint.pack(noise(smoothing.shape, 1), 1.2)
    terms = level.terms(stage, Deformation(box), push, smoothing, joint)
    objective = Objective(terms, Field(start, COMM))
    assert_taylor(objective, [joint.pack(smoothing.zeros(), 1.0)], step=0.6)
    assert_taylor(objective, [joint.pack(noise(smoothing.shape, 2), 1.0)], step=0.6)


@pytest.mark.parametrize("misfit", ["correlation", "l2"])
def test_objective_of_a_later_stage_with_a_lesion(atlas, patient, misfit):
    moving, fixed, lesion = (
        x.with_data(x.data[..., c]) for x, c in ((atlas, 1), (patient, 1), (patient, 3))
    )
    domain = Domain(moving, fixed, np.eye(4), [8.0], DOUBLE, COMM)
    pair = Pair(
        domain.moving(moving, 8.0), domain.fixed(fixed, 8.0), None, domain.fixed(lesion, 8.0)
    )
    stage = Stage(
        voxel=8.0,
        iterations=1,
        tolerance=0,
        misfit=misfit,
        delta=0.1,
        alpha=1,
        beta=4,
        gamma=0.01,
        beta_v=0.1,
        beta_w=0.1,
        symmetric=True,
    )
    box = domain.box(8.0)
    smoothing = Smoothing(box, lambda x: 1 / (1 + 100 * x), np.float64)
    before = Deformation(box).then(velocity(box, 1))
    terms = Registration(domain, 8.0, pair).terms(stage, before, Source(), smoothing)
    objective = Objective(terms, Field(smoothing.zeros(), COMM))
    assert_taylor(objective, [noise(smoothing.shape, 2)], step=0.5)


def test_the_model_runs_from_any_state_to_any_time(solver):
    unknowns, control = origins(solver)
    start = solver.seeded(Controls(unknowns, Forms(), solver.model).seed(control))[None]

    def run(state, *span):
        *_, (time, last) = solver.run(solver.model, state, *span)
        assert time == pytest.approx(span[1])
        return last.copy()

    middle, end = run(start, 0, 0.4), run(start, 0, 1.3)
    assert abs(run(middle, 0.4, 1.3) - end).max() < 0.01 < 0.3 < abs(middle - end).max()
