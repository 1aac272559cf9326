"""The error that commands show as a message, without a traceback."""


class P4mplsError(Exception):
    """Something that the user can put right. The message names the cause."""


class DoesNotFit(P4mplsError):
    """A valid network needs more than a pipeline has."""
