"""Each pointwise form of the registration is the source of a run on the default back end."""

import numpy as np
import phantoms
import pytest
import ufl
from fem_sibia.forms import misfit, regularisation, transport
from mpi4py import MPI

import fem_sibia as fs
from fem_sibia.backends.choice import Backend
from fem_sibia.coupling.schedule import Schedule, Step
from fem_sibia.coupling.strategy import CouplingStrategy
from fem_sibia.imaging.image import Image
from fem_sibia.maps.flows import Deformation
from fem_sibia.registration import affine
from fem_sibia.registration.domain import Domain
from fem_sibia.registration.stages import Pair, Registration

GRID = phantoms.grid(8.0)
ATLAS = Image(phantoms.tissues(GRID.points()), GRID.affine)
BENT = ATLAS.with_data(phantoms.tissues(phantoms.bend(GRID.points())))


def registered(name="l2", forms=None):
    settings = fs.TransportSettings(misfit=name, stages=(1,), iterations=3)
    pair = (x.data[..., 1] for x in (ATLAS, BENT))
    return fs.TransportProblem(*pair, settings=settings, forms=forms).solve().warped_array


def aligned():
    return affine.align(ATLAS, BENT, thorough=False)[:3, :3]


def coupled():
    """One registration of `couple`, with a tumor in which volumes are kept."""
    c = np.float32(phantoms.ball([20, 10, 15], 20)(GRID.points()))[..., None]
    atlas = ATLAS.with_data(np.concatenate([ATLAS.data, ATLAS.data[..., 1:2]], axis=3))
    patient = BENT.with_data(np.concatenate([BENT.data * (1 - c), c], axis=3))
    domain, source = (
        Domain(atlas, patient, np.eye(4), [8.0], Backend(), MPI.COMM_SELF),
        CouplingStrategy(),
    )
    source.firm = Image(c[..., 0], np.linalg.solve(domain.frame, GRID.affine))
    level = Registration(domain, 8.0, Pair(domain.moving(atlas, 8.0), domain.fixed(patient, 8.0)))
    stage = Schedule([8.0], fs.CoupleSettings()).stage(Step(0.1, 8.0), pushing=False)
    return level.solve(stage, Deformation(domain.box(8.0)), source).deformation.displacement.data


EDITS = {
    "squared": (misfit, registered, lambda a, b: (a - b) ** 4),
    "huber": (misfit, lambda: registered("huber"), lambda a, b, delta: (a - b) ** 4),
    "moments": (
        misfit,
        lambda: registered("correlation"),
        lambda a, b: [0, 0, a * a, b * b, a * b],
    ),
    "correlation": (misfit, lambda: registered("correlation"), lambda means, floor: -means[4]),
    "information": (misfit, lambda: registered("information"), lambda means, floor: -means[4]),
    "cauchy": (misfit, aligned, lambda square, delta: ufl.sqrt(square + 1e-4)),
    "thinning": (misfit, coupled, lambda tissues, room, c: [*tissues, c]),
    "incompressibility": (regularisation, coupled, lambda w, stiffness: 100 * stiffness * w**2),
    "smoothed_maximum": (transport, registered, lambda x, epsilon: ufl.max_value(x, 0)),
}


# The whole transport is compiled again for another flux weight.
@pytest.mark.parametrize(
    "name", [*list(EDITS)[:-1], pytest.param("smoothed_maximum", marks=pytest.mark.slow)]
)
def test_editing_a_form_changes_a_default_run(name, monkeypatch):
    module, run, edited = EDITS[name]
    before = run()
    with monkeypatch.context() as patch:
        patch.setattr(module, name, edited)
        after = run()
    assert np.isfinite(after).all()
    assert abs(after - before).max() > 1e-3 * abs(before).max()
    np.testing.assert_array_equal(run(), before)


def test_a_callers_misfit_runs_on_the_default_back_end():
    same = registered(forms=fs.Forms(misfit=lambda b, a: 0.5 * (b - a) * (b - a)))
    np.testing.assert_allclose(same, registered(), atol=1e-3)
    brighter = registered(forms=fs.Forms(misfit=lambda moved, fixed: -moved))
    assert brighter.sum() > 1.1 * same.sum()


@pytest.mark.parametrize(
    ("cause", "density"),
    [
        ("takes a gradient", lambda a, b: ufl.inner(ufl.grad(a - b), ufl.grad(a - b))),
        (
            "depends on the place",
            lambda a, b: a * ufl.SpatialCoordinate(a.ufl_function_space().ufl_domain())[0],
        ),
        ("must return a number", lambda a, b: ufl.as_vector([a, b])),
    ],
)
def test_a_misfit_that_is_not_pointwise_is_refused_there(cause, density):
    with pytest.raises(fs.InputError, match=f"your misfit {cause}.*set backend to hexahedra"):
        registered(forms=fs.Forms(misfit=density))
