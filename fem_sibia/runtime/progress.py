"""How much of a command is done, for whoever listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[float], None]] = ContextVar("listener", default=lambda _: None)


def reached(share: float) -> None:
    """Of the time that the innermost `part` is expected to take."""
    _listener.get()(share)


@contextmanager
def heard_by(listener: Callable[[float], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def part(start: float, end: float) -> Iterator[None]:
    """Work that takes the whole from one share to another."""
    outer = _listener.get()
    outer(start)
    with heard_by(lambda share: outer(start + share * (end - start))):
        yield
    outer(end)
