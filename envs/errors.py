"""The two ways a call can fail."""


class InputError(ValueError):
    """An argument or a file is not valid. The message names the field and the cause."""


class SolverError(RuntimeError):
    """A solver could not certify its answer, so it gives none."""
