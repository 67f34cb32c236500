"""The compiler of pointwise forms, against closed forms in NumPy."""

import numpy as np
import pytest
import ufl

from fem_sibia.backends.pointwise import generation
from fem_sibia.backends.pointwise.kernel import _KERNELS, Kernel
from fem_sibia.backends.pointwise.operators import PointwiseFunctional, PointwiseOperator
from fem_sibia.backends.pointwise.symbols import symbols

a, b, s, w = symbols("a b s w")
PRECISIONS = [(np.float32, 2e-5), (np.float64, 1e-12)]


def noise(seed, *shape, dtype=np.float64):
    return np.random.default_rng(seed).uniform(0.2, 1.5, shape).astype(dtype)


@pytest.mark.parametrize(("dtype", "rtol"), PRECISIONS)
def test_an_operator_has_its_value_tangent_and_adjoint(dtype, rtol):
    (x, y), (dx, dy), weights = (noise(n, 2, 3, 2501, dtype=dtype) for n in range(3))
    given, number = noise(3, 3, 2501), np.array(0.7)
    outputs = [w * ufl.exp(s * a) * b**3, ufl.ln(a) + ufl.tanh(200 * b)]
    operator = PointwiseOperator(outputs, [("a", "b"), "s"], {"w": given})
    first = given * np.exp(0.7 * x) * y**3
    found = operator([np.stack([x, y]), number])
    assert found.dtype == dtype
    np.testing.assert_allclose(found, [first, np.log(x) + 1], rtol, rtol)
    change = operator.tangent([np.stack([dx, dy]), np.array(2.0)])
    np.testing.assert_allclose(change, [first * (0.7 * dx + 3 * dy / y + 2 * x), dx / x], rtol)
    by_state, by_number = operator.adjoint(weights, [True, True])
    weighted = weights[0] * first
    np.testing.assert_allclose(by_state, [0.7 * weighted + weights[1] / x, 3 * weighted / y], rtol)
    np.testing.assert_allclose(by_number, np.sum(weighted * x), rtol)


@pytest.mark.parametrize(("dtype", "rtol"), PRECISIONS)
def test_a_functional_has_its_value_gradient_and_curvature(dtype, rtol):
    x, dx = noise(1, 2, 700_001, dtype=dtype)
    functional = PointwiseFunctional(s * a**3, ["a", "s"])
    cubes = np.sum(x.astype(float) ** 3)
    np.testing.assert_allclose(functional([x, np.array(2.0)]), 2 * cubes, rtol)
    by_x, by_s = functional.gradient([True, True])
    np.testing.assert_allclose(by_x, 6 * x**2, rtol)
    np.testing.assert_allclose(by_s, cubes, rtol)
    by_x, by_s = functional.curvature([dx, np.array(1.0)], [True, True])
    np.testing.assert_allclose(by_x, 12 * x * dx + 3 * x**2, rtol)
    np.testing.assert_allclose(by_s, np.sum(3 * x**2 * dx, dtype=float), rtol)


def test_spans_leave_the_rest_of_a_row_alone():
    x, out = noise(1, 4, 2, 3, 20)[:, 1], np.zeros((4, 3, 24))
    spans = np.sort(np.random.default_rng(0).integers(0, 21, (4, 3, 2), np.int32))
    (total,) = Kernel.of(a * a, a)({"a": x}, [out, None], spans=spans)
    active = (spans[..., :1] <= np.arange(20)) & (np.arange(20) < spans[..., 1:])
    np.testing.assert_allclose(out[..., :20], x * x * active)
    assert total == pytest.approx(x[active].sum())


def test_what_is_not_a_number_stays_visible():
    out = np.zeros(40)
    Kernel.of(ufl.max_value(ufl.sqrt(a), 0.5))({"a": -np.ones(40)}, [out])
    assert np.isnan(out).all()


def test_loading_a_kernel_leaves_the_denormals_of_the_process_alone():
    Kernel.of(a / 3)({"a": np.ones(9)}, [None])
    assert np.float64(1e-310) * np.float64(2) > 0


def test_a_cached_kernel_is_not_generated_again_but_a_changed_one_is(monkeypatch):
    assert Kernel.of(a * (1 - a)).adjoint("a")({"a": 0.25, "*0": 1}, [None]) == [0.5]
    _KERNELS.clear()
    monkeypatch.setattr(generation, "c_function", lambda *_: pytest.fail("generated"))
    assert Kernel.of(a * (1 - a)).adjoint("a")({"a": 0.5, "*0": 1}, [None]) == [0.0]
    with pytest.raises(pytest.fail.Exception, match="generated"):
        Kernel.of(a * (1.000123 - a))({"a": 0.5}, [None])


def test_an_array_that_the_loop_would_overrun_is_refused():
    with pytest.raises(ValueError, match="cannot take an array"):
        Kernel.of(a * b)({"a": np.ones(9), "b": np.ones(8)}, [None])
