"""What a run's record should know of the call that made it: warnings and the command line."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

_LOGGER = logging.getLogger("fem_sibia")


class Journal(logging.Handler):
    """Keeps each distinct warning that the package logs."""

    def __init__(self, warnings: Sequence[str], command_line: Sequence[str] | None) -> None:
        super().__init__(logging.WARNING)
        self.warnings = list(warnings)
        self.command_line = command_line

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self.warnings:
            self.warnings.append(record.getMessage())
        # Python prints warnings when no handler is set up; listening in must not silence them.
        handlers = _LOGGER.handlers + logging.getLogger().handlers
        unheard = all(isinstance(handler, Journal) for handler in handlers)
        if unheard and handlers[0] is self and logging.lastResort:
            logging.lastResort.handle(record)


@contextmanager
def keeping_journal(command_line: Sequence[str] | None = None) -> Iterator[Journal]:
    """Open a journal that starts with the warnings of the one around it.

    Inputs are often read, and warned about, before the run folder is opened.
    """
    outer = [handler for handler in _LOGGER.handlers if isinstance(handler, Journal)]
    if outer:
        journal = Journal(outer[-1].warnings, command_line or outer[-1].command_line)
    else:
        journal = Journal([], command_line)
    _LOGGER.addHandler(journal)
    try:
        yield journal
    finally:
        _LOGGER.removeHandler(journal)
