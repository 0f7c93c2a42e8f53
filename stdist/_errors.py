"""The exceptions and the warning that users can catch."""


class InputError(ValueError):
    """The input or an option cannot be used; the message names the value and the remedy."""


class IncompleteError(RuntimeError):
    """Part of a run failed. Finished work is kept, and the same call continues it."""


class StdistWarning(UserWarning):
    """A result was produced, but something about it deserves a look."""
