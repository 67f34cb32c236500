import weakref

import numpy as np
import pytest

from fem_sibia import InputError
from fem_sibia.backends.trajectory import Trajectory


@pytest.mark.parametrize("capacity", [3, 4, 7, 19, 20, 50])
def test_every_state_comes_back_within_the_budget(capacity):
    alive, most = [], [0]

    def allocate():
        state = np.zeros(1)
        alive.append(weakref.ref(state))
        most[0] = max(most[0], sum(ref() is not None for ref in alive))
        return state

    def step(n, state, out):
        out[:] = 2 * state + n

    expected = [1.0]
    for n in range(20):
        expected.append(2 * expected[-1] + n)
    trajectory = Trajectory(step, allocate, size=10, budget=10 * capacity)
    assert trajectory.run(np.ones(1), 20)[0] == expected[20]
    steps = list(enumerate(expected[:20]))
    for _ in range(2):  # Gauss–Newton sweeps many times over one solve
        assert [(n, state[0]) for n, state in trajectory.backwards()] == steps[::-1]
        assert [(n, state[0]) for n, state in trajectory.forwards()] == steps
    assert most[0] <= capacity


def test_a_budget_too_small_for_an_adjoint_is_refused():
    with pytest.raises(InputError, match="memory_budget"):
        Trajectory(None, None, size=10, budget=25)
