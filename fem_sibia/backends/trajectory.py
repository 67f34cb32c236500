"""The states of a time loop, kept for its adjoint within a memory budget."""

from collections.abc import Callable, Iterator
from typing import Any

from numpy.typing import NDArray

from fem_sibia.errors import InputError

_WORKING_STATES = 2


class Trajectory:
    """Keeps every state if `budget` bytes allow it, and otherwise binomial checkpoints.

    `step(n, state, out)` writes state n + 1. `size` is that of a state, and must be the same on
    all ranks, which then recompute the same steps.
    """

    def __init__(
        self,
        step: Callable[[int, NDArray, NDArray], None],
        allocate: Callable[[], NDArray],
        size: float,
        budget: float,
    ) -> None:
        self._step, self._allocate = step, allocate
        self._capacity = int(budget // size)
        if self._capacity <= _WORKING_STATES:
            raise InputError(
                f"a memory budget of {budget / 1e9:.3g} GB does not hold the "
                f"{_WORKING_STATES + 1} states of {size / 1e9:.3g} GB that an adjoint needs; "
                "raise memory_budget, or use a coarser resolution"
            )
        self._states: list[NDArray] = []
        self._sweep: Iterator[tuple[int, NDArray]] | None = None

    def run(self, initial: NDArray, steps: int) -> NDArray:
        """The final state."""
        self._steps, self._initial, self._sweep = steps, initial, None
        if self._complete:
            self._states += [self._allocate() for _ in range(steps - len(self._states))]
            for n in range(steps):
                self._step(n, self._stored(n), self._states[n])
            return self._states[steps - 1]
        self._states = []
        self._sweep = self._checkpointed()
        return next(self._sweep)[1]

    def forwards(self) -> Iterator[tuple[int, NDArray]]:
        """The state before each step, first to last."""
        state = self._initial
        for n in range(self._steps):
            if n > 0:
                state = self._stored(n) if self._complete else self._advance(state, n - 1, n)
            yield n, state

    def backwards(self) -> Iterator[tuple[int, NDArray]]:
        """The state before each step, last to first."""
        if self._complete:
            return ((n, self._stored(n)) for n in reversed(range(self._steps)))
        sweep, self._sweep = self._sweep, None
        if sweep is None:  # an earlier sweep has used the checkpoints up
            sweep = self._checkpointed()
            next(sweep)
        return sweep

    @property
    def _complete(self) -> bool:
        return self._steps <= self._capacity

    def _stored(self, n: int) -> NDArray:
        return self._states[n - 1] if n else self._initial

    def _advance(self, state: NDArray, start: int, stop: int) -> NDArray:
        for n in range(start, stop):
            after = self._allocate()
            self._step(n, state, after)
            state = after
        return state

    def _checkpointed(self) -> Iterator[tuple[int, NDArray]]:
        """The final state, and then the states of `backwards`."""
        import checkpoint_schedules as schedules

        kept: dict[int, NDArray] = {}
        state = self._initial
        action: Any
        for action in schedules.MultistageCheckpointSchedule(
            self._steps, self._capacity - _WORKING_STATES, 0
        ):
            if isinstance(action, schedules.Forward):
                if action.write_ics:
                    kept[action.n0] = state
                # An adjoint step needs only the state before it, so the step just before a
                # Reverse is never taken again.
                if not action.write_adj_deps:
                    state = self._advance(state, action.n0, action.n1)
            elif isinstance(action, schedules.EndForward):
                yield self._steps, self._advance(state, self._steps - 1, self._steps)
            elif isinstance(action, schedules.Reverse):
                yield action.n0, state
            elif isinstance(action, schedules.Copy):
                state = kept[action.n]
            elif isinstance(action, schedules.Move):
                state = kept.pop(action.n)
            elif isinstance(action, schedules.EndReverse):
                return
