"""The ways a call can fail."""


class InputError(ValueError):
    """An argument or a file is not valid. The message names the field and the cause."""


class NeedsSampling(InputError):
    """The policy is no plain function of the raw observation, so only `simulate` can score it."""


class SolverError(RuntimeError):
    """A solver could not certify its answer, so it gives none."""
