"""What the command line prints: progress and warnings on stderr, from rank 0 alone."""

import io
import logging
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

from fem_sibia.runtime import progress

logger = logging.getLogger("fem_sibia")

_BAR = 24


class _Printer(logging.StreamHandler):
    """On a terminal, the last line shows how far the command is."""

    def __init__(self) -> None:
        super().__init__(sys.stderr)
        self._start = time.monotonic()
        self._warned: set[str] = set()
        self._share, self._end, self._shown = 0.0, math.inf, False

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        stop = threading.Event()

        def tick() -> None:
            while not stop.wait(1):
                self._status(True)

        (ticker := threading.Thread(target=tick, daemon=True)).start()
        try:
            with progress.heard_by(self._reached):
                yield
        finally:
            stop.set()
            ticker.join()
            self._status(False)

    def _reached(self, share: float) -> None:
        if share > self._share:
            self._share, self._end = share, self._start + (time.monotonic() - self._start) / share

    def _status(self, shown: bool) -> None:
        text, now = "", time.monotonic()
        if shown:
            bar = ("#" * round(_BAR * self._share)).ljust(_BAR, ".")
            text = f"[{bar}] {now - self._start:.0f} s{_time_left(self._end - now)}"
        with self.lock or nullcontext():
            if shown or self._shown:
                print(f"\r\x1b[K{text}", end="", file=self.stream, flush=True)
            self._shown = shown

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            if record.getMessage() in self._warned:
                return
            self._warned.add(record.getMessage())
        self._status(False)
        super().emit(record)

    def format(self, record: logging.LogRecord) -> str:
        if record.levelno >= logging.WARNING:
            return f"fem-sibia: warning: {record.getMessage()}"
        return f"[{time.monotonic() - self._start:5.1f} s] {record.getMessage()}"


def _time_left(seconds: float) -> str:
    if not 0 < seconds < math.inf:
        return ""
    if seconds > 100:
        return f", about {seconds / 60:.0f} min left"
    return f", about {5 * math.ceil(seconds / 5)} s left"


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
    watched = not quiet and sys.stderr.isatty()
    try:
        with (
            handler.showing_progress()
            if watched and isinstance(handler, _Printer)
            else nullcontext()
        ):
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def summarise(result: Any) -> None:
    """Close with what a `Result` has found, and where the output is."""
    from fem_sibia.io.runs.folder import open_run
    from fem_sibia.report.summary import sentences

    metrics = getattr(result, "metrics", {})
    said = sentences(open_run(result).record if "forecast_ml" in metrics else {"metrics": metrics})
    for name, value in metrics.items():
        if isinstance(value, int | float | str):
            shown = f"{value:.4g}" if isinstance(value, float) else value
            logger.log(logging.DEBUG if said else logging.INFO, "%s: %s", name, shown)
    for sentence in said:
        logger.info("%s", sentence)
    if place := result if isinstance(result, Path) else getattr(result, "folder", None):
        logger.info("wrote %s", place)
