"""The errors that a user can act on. The command line prints each as one line."""


class SibiaError(Exception):
    """Base of every error that fem-sibia raises on purpose."""


class InputError(SibiaError, ValueError):
    """A file or a setting cannot be used; the message names it, the cause and the remedy."""


class SolverError(SibiaError, RuntimeError):
    """A solver diverged, or ended on something that is not a usable result."""
