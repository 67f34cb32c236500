"""This rank's threads, which share the pieces of a kernel, a matrix product or a list of tasks.

The caller works too, and waits only for pieces that a helper has begun. Nothing spins, so a busy
machine costs no more than the cores it takes, and work may be shared from within shared work.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from queue import SimpleQueue
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_sibia.runtime import machine

_GRAIN = 250_000
"""Numbers in the least piece that is worth waking a thread for."""
_CACHED = 1_000_000
"""Numbers that a thread takes as one piece, and so still has in its cache at the next call."""
_PIECES = 6
"""The most for each thread. Pieces differ in work, and several even that out."""


def together[T](tasks: Sequence[Callable[[], T]]) -> list[T]:
    """The values of tasks, begun in order, or the error of the first that fails."""
    helpers = min(count(), len(tasks)) - 1
    if helpers < 1:
        return [task() for task in tasks]
    job = _Job(tasks)
    for _ in range(helpers):
        _requests().put(partial(contextvars.copy_context().run, job.work))
    return job.finish()


def pair[A, B](first: Callable[[], A], second: Callable[[], B]) -> tuple[A, B]:
    values: list[Any] = together([first, second])
    return values[0], values[1]


def spread[T](work: Callable[[tuple[int, int]], T], length: int, size: int) -> list[T]:
    """`work` on ranges that make up `length`. `size` counts the numbers that all of it touches."""
    each = min(max(size // (_CACHED * count()), 1), _PIECES)
    pieces = min(length, size // _GRAIN, each * count())
    if pieces < 2 or count() == 1:
        return [work((0, length))]
    ends = [length * n // pieces for n in range(pieces + 1)]
    return together([partial(work, part) for part in zip(ends, ends[1:], strict=False)])


def elementwise(function: np.ufunc, out: NDArray, *operands: NDArray) -> NDArray:
    """A NumPy function of arrays like `out`: one core alone gets only part of memory's speed."""

    def work(part: tuple[int, int]) -> None:
        some = slice(*part)
        function(*(x[some] for x in operands), out=out[some], casting="same_kind")

    spread(work, len(out), out.size // 2)
    return out


def product(a: NDArray, b: NDArray) -> NDArray:
    """a @ b on this rank's threads, which share a stack b, or else the longer side."""
    out = np.empty((*b.shape[:-2], len(a), b.shape[-1]), np.result_type(a, b))
    axis = int(b.ndim == 2 and b.shape[1] > len(a))

    def work(part: tuple[int, int]) -> None:
        some = slice(*part)
        if axis:
            np.matmul(a, b[:, some], out=out[:, some])
        else:
            np.matmul(*((a, b[some]) if b.ndim == 3 else (a[some], b)), out=out[some])

    spread(work, out.shape[axis], 2 * out.size)
    return out


@cache
def count() -> int:
    return machine.threads()


class _Job:
    def __init__(self, tasks: Sequence[Callable[[], Any]]) -> None:
        self._waiting = list(enumerate(tasks))[::-1]
        self._values: dict[int, Any] = {}
        self._errors: dict[int, BaseException] = {}
        self._busy: list[threading.Lock] = []

    def work(self) -> None:
        with (busy := threading.Lock()):
            self._busy.append(busy)
            while not self._errors:
                try:
                    n, task = self._waiting.pop()
                except IndexError:
                    return
                try:
                    self._values[n] = task()
                except BaseException as error:
                    self._errors[n] = error

    def finish(self) -> list[Any]:
        self.work()
        for busy in self._busy[:]:
            busy.acquire()
        # A request may outlive this call in the queue, and must not keep its arrays.
        values, self._values = self._values, {}
        self._waiting.clear()
        if self._errors:
            raise self._errors[min(self._errors)]
        return [values[n] for n in range(len(values))]


@cache
def _requests() -> SimpleQueue[Callable[[], None]]:
    requests: SimpleQueue[Callable[[], None]] = SimpleQueue()

    def serve() -> None:
        while True:
            requests.get()()

    for _ in range(count() - 1):
        threading.Thread(target=serve, name="fem-sibia", daemon=True).start()
    return requests
