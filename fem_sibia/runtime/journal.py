"""What a run's record should know of its call: warnings, inferred schemes and the command line."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_LOGGER = logging.getLogger("fem_sibia")
_RUN = re.compile(r"\d+|[^\W\d_]+")


class _CallersLevels(logging.Filter):
    """Lets warnings be logged above the caller's level, and keeps them from the caller's handlers.

    A logger makes no record below its level, so the level has to move from it to the handlers.
    """

    def __init__(self) -> None:
        super().__init__()
        loggers = [
            logger
            for name, logger in list(_LOGGER.manager.loggerDict.items())
            if name.partition(".")[0] == _LOGGER.name and isinstance(logger, logging.Logger)
        ]
        self._asked = {logger.name: logger.getEffectiveLevel() for logger in loggers}
        self._lowered = {
            logger: logger.level
            for logger in loggers
            if self._asked[logger.name] > logging.WARNING and (logger.level or logger is _LOGGER)
        }
        self._handlers: set[logging.Handler] = set()
        self.cover([handler for logger in loggers for handler in logger.handlers])
        for logger in self._lowered:
            logger.setLevel(logging.WARNING)

    def cover(self, handlers: Sequence[logging.Handler | None]) -> None:
        for handler in handlers if self._lowered else ():
            if handler and not isinstance(handler, Journal):
                handler.addFilter(self)
                self._handlers.add(handler)

    def filter(self, record: logging.LogRecord) -> bool:
        name = record.name
        while name and name not in self._asked:
            name = name.rpartition(".")[0]
        return record.levelno >= self._asked.get(name, logging.NOTSET)

    def restore(self) -> None:
        for logger, level in self._lowered.items():
            logger.setLevel(level)
        for handler in self._handlers:
            handler.removeFilter(self)


class Journal(logging.Handler):
    """Keeps each distinct warning that the package logs, whatever the caller's log level."""

    def __init__(self, outer: "Journal | None", command_line: Sequence[str] | None) -> None:
        super().__init__(logging.WARNING)
        self.warnings: list[str] = list(outer.warnings) if outer else []
        self.readings: dict[str, dict[str, list]] = dict(outer.readings) if outer else {}
        """For the absolute path of a label image, how its labels were read."""
        self.private: set[str] = set(outer.private) if outer else set()
        """Names, IDs and dates from DICOM, which a record masks where it finds them."""
        self.command_line: Sequence[str] | None = command_line or (
            outer.command_line if outer else None
        )
        self.levels = _CallersLevels()

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self.warnings:
            self.warnings.append(record.getMessage())
        # The root's handlers are called after this one, and libraries add to them at any time.
        self.levels.cover([*logging.getLogger().handlers, logging.lastResort])
        # Python prints warnings when no handler is set up; listening in must not silence them.
        handlers = _LOGGER.handlers + logging.getLogger().handlers
        unheard = all(isinstance(handler, Journal) for handler in handlers)
        if unheard and handlers[0] is self and logging.lastResort:
            logging.lastResort.handle(record)

    def discreet(self, text: str) -> str:
        """With a mark for each private word, in any letter case and with any punctuation in it."""
        words = sorted(self.private, key=len, reverse=True)
        patterns = [_spellings(runs) for word in words if (runs := _RUN.findall(word))]
        return re.sub("|".join(patterns), "***", text, flags=re.I) if patterns else text


def _spellings(runs: list[str]) -> str:
    """Letters may touch a number, as in MRN4711, but more digits make it another number."""
    first, last = (r"\d" if x.isdecimal() else r"[^\W\d_]" for x in (runs[0], runs[-1]))
    return f"(?<!{first}){'[-_. ^]?'.join(runs)}(?!{last})"


def _journals() -> list[Journal]:
    return [handler for handler in _LOGGER.handlers if isinstance(handler, Journal)]


def note_reading(path: Path, **facts: list) -> None:
    """Keep, for the record, how an image's labels were read."""
    for journal in _journals():
        name = str(path.absolute())
        journal.readings[name] = journal.readings.get(name, {}) | facts


def note_private(words: set[str]) -> None:
    for journal in _journals():
        journal.private |= words


@contextmanager
def keeping_journal(command_line: Sequence[str] | None = None) -> Iterator[Journal]:
    """Open a journal that starts with the entries of the one around it.

    Inputs are often read, and warned about, before the run folder is opened.
    """
    outer = _journals()
    journal = Journal(outer[-1] if outer else None, command_line)
    _LOGGER.addHandler(journal)
    try:
        yield journal
    finally:
        _LOGGER.removeHandler(journal)
        journal.levels.restore()
