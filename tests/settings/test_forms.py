"""A caller's own UFL in place of ours."""

import json

import numpy as np
import phantoms
import pytest
import ufl
from mpi4py import MPI

import fem_sibia
from fem_sibia import Forms, InputError
from fem_sibia.backends.assembled.elasticity import Elasticity
from fem_sibia.backends.choice import Backend
from fem_sibia.backends.transport import Transport
from fem_sibia.io.runs.folder import open_run
from fem_sibia.parallel.box import Box

BOX = Box(MPI.COMM_SELF, (4, 3, 3), 2.0)


def noise(shape, seed):
    return np.random.default_rng(seed).uniform(0.1, 0.9, shape)


def own(**forms):
    return Backend("hexahedra", forms=Forms(**forms))


def assert_slope(function, gradient, point, seed=9):
    direction = noise(point.shape, seed) - 0.5
    values = [function(point + h * direction) for h in (1e-5, -1e-5)]
    assert np.vdot(gradient, direction) == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-6)


def test_a_misfit_and_a_regulariser_have_their_values_and_gradients():
    space = own(
        misfit=lambda a, b: (a - 2 * b) ** 4,
        regulariser=lambda v: ufl.sqrt(1 + ufl.inner(ufl.grad(v), ufl.grad(v))),
    ).image_space(BOX)
    misfit, roughness, volume = space.misfit([1.0]), space.roughness(1.0), 8 * 36
    a, b = noise((2, 1, len(space.points)), 1)
    assert misfit([0 * a + 4, 0 * a + 1]) == pytest.approx(16 * volume)
    misfit([a, b])
    assert_slope(lambda x: misfit([a, x]), misfit.gradient([True, True])[1], b)
    v = noise(BOX.velocity_shape, 2)
    assert roughness([0 * v]) == pytest.approx(volume)
    roughness([v])
    assert_slope(lambda x: roughness([x]), roughness.gradient([True])[0], v)


def test_a_central_flux_keeps_the_norm_that_ours_loses():
    box = Box(MPI.COMM_SELF, (12, 12), 1.0)
    x, y = np.moveaxis(np.pi * box.vertices() / 12, -1, 0)
    swirl = np.stack([np.sin(x) ** 2 * np.sin(2 * y), -np.sin(2 * x) * np.sin(y) ** 2], axis=-1)
    central, kept = own(flux=lambda phi, v, n: ufl.avg(phi) * ufl.dot(v("+"), n("+"))), []
    for backend in (central, own()):
        space = backend.image_space(box)
        image = noise((1, len(space.points)), 1) - 0.5
        moved = Transport(space, 1, epsilon=0.01, steps=40)([image, swirl])
        kept.append(np.linalg.norm(moved) / np.linalg.norm(image))
    assert kept[0] == pytest.approx(1, abs=0.02)
    assert kept[1] < 0.8
    with pytest.raises(InputError, match="flux must be linear"):
        own(flux=lambda phi, v, n: ufl.avg(phi) ** 2).image_space(box).transport_scheme(1, 1.0)


def test_an_elastic_law_twice_as_stiff_moves_half_as_far():
    ones, moved = np.ones((4, 4, 4)), []
    for law in (None, lambda strain, mu, lam: 4 * mu * strain):
        body = Elasticity(MPI.COMM_SELF, 1.0, ones > 0, ones, 0 * ones, law)
        moved.append(body.velocity(noise(ones.shape, 1)))
        body.close()
    assert abs(moved[0]).max() > 0.01
    np.testing.assert_allclose(moved[1], moved[0] / 2, atol=1e-6)


def test_a_diffusivity_spreads_a_seed_by_its_tensor(tmp_path):
    seed = [{"centre": [20, 5, 5], "sigma": 5, "weight": 1}]
    content = {"format_version": 2, "rho": 0, "diffusivity": 6, "resolution": 4, "seed": seed}
    (tmp_path / "p.json").write_text(json.dumps(content | {"own_forms": ["diffusivity"]}))
    paths, atlas = (tmp_path / "p.json", tmp_path / "out"), phantoms.write_atlas(tmp_path / "atlas")
    with pytest.raises(InputError, match="diffusivity of its caller's own"):
        fem_sibia.grow(*paths, atlas=atlas)
    forms = Forms(diffusivity=lambda wm, gm, x: (wm + gm) * ufl.diag(ufl.as_vector([0, 4, 1])))
    found = fem_sibia.grow(*paths, atlas=atlas, forms=forms)
    weights = found.image("tumor").get_fdata().ravel()
    covariance = np.cov(phantoms.grid().points().reshape(-1, 3).T, aweights=weights, ddof=0)
    np.testing.assert_allclose(covariance, np.diag([25, 25 + 48, 25 + 12]), atol=2)
    assert open_run(found).record["arguments"] == {"forms": ["diffusivity"]}


def test_what_a_run_would_not_follow_is_refused(tmp_path):
    scan = phantoms.write_scan(tmp_path / "scan.nii")
    for forms, cause in (
        (Forms(flux=lambda phi, v, n: phi), "kernels cannot follow your flux; set backend"),
        (Forms(reaction=lambda c: c), "reaction would have no effect"),
    ):
        with pytest.raises(InputError, match=cause):
            fem_sibia.register(scan, scan, tmp_path / "out", forms=forms)
