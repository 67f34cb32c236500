"""What the command line prints: progress and warnings on stderr, from rank 0 alone."""

import io
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

logger = logging.getLogger("fem_sibia")


class _Printer(logging.StreamHandler):
    def __init__(self) -> None:
        super().__init__(sys.stderr)
        self._start = time.monotonic()
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            if record.getMessage() in self._warned:
                return
            self._warned.add(record.getMessage())
        super().emit(record)

    def format(self, record: logging.LogRecord) -> str:
        if record.levelno >= logging.WARNING:
            return f"fem-sibia: warning: {record.getMessage()}"
        return f"[{time.monotonic() - self._start:5.1f} s] {record.getMessage()}"


@contextmanager
def only_on_root(rank: int) -> Iterator[None]:
    """Keep the other ranks from repeating the help."""
    with redirect_stdout(io.StringIO()) if rank else nullcontext():
        yield


@contextmanager
def reporting(rank: int, *, quiet: bool, verbose: bool) -> Iterator[None]:
    handler = logging.NullHandler() if rank else _Printer()
    level, propagate = logger.level, logger.propagate
    logger.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
    logger.propagate = False  # FFCx and others put handlers on the root logger
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def summarise(result: Any) -> None:
    """Close with the main figures of a `Result`, and where the output is."""
    for name, value in getattr(result, "metrics", {}).items():
        if isinstance(value, int | float | str):
            logger.info("%s: %s", name, f"{value:.4g}" if isinstance(value, float) else value)
    if place := result if isinstance(result, Path) else getattr(result, "folder", None):
        logger.info("wrote %s", place)
