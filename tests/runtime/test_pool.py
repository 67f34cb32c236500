import threading

import numpy as np
import pytest

from fem_sibia.runtime import pool

needs_threads = pytest.mark.skipif(pool.count() < 2, reason="this process has one thread")


@needs_threads
def test_two_tasks_run_at_once_and_keep_their_order():
    meeting = threading.Barrier(2, timeout=60)

    def task(value):
        meeting.wait()
        return value

    assert pool.pair(lambda: task("a"), lambda: task("b")) == ("a", "b")


def test_shared_work_may_share_work():
    def inner(n):
        return sum(pool.together([lambda k=k: k * n for k in range(5)]))

    assert pool.together([lambda n=n: inner(n) for n in range(7)]) == [10 * n for n in range(7)]


def test_the_error_is_that_of_the_first_task_that_fails():
    with pytest.raises(KeyError):
        pool.together([lambda: 1, lambda: {}["a"], lambda: 1 / 0])


@pytest.mark.parametrize("length", [0, 1, 5, 1001])
def test_the_parts_make_up_the_range(length):
    parts = pool.spread(lambda part: range(*part), length, 10**8)
    assert [n for part in parts for n in part] == list(range(length))


@pytest.mark.parametrize(
    "shapes", [[(900, 9), (9, 300)], [(30, 9), (9, 9000)], [(70, 9), (90, 9, 80)]]
)
def test_a_shared_product_is_numpys(shapes):
    a, b = (np.random.default_rng(0).normal(size=shape) for shape in shapes)
    np.testing.assert_allclose(pool.product(a, b), a @ b, atol=1e-12)
