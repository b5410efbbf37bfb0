"""The ways a call can fail."""


class InputError(ValueError):
    """An argument or a file is not valid. The message names the field and the cause.

    Example:
        >>> dp.solve(lam=-1)
        Traceback (most recent call last):
        delaypower.common.errors.InputError: lam: ...
    """


class NeedsSampling(InputError):
    """The policy is no plain function of the raw observation, so only `simulate` can score it."""


class SolverError(RuntimeError):
    """A solver could not certify its answer, so it gives none.

    Example:
        >>> try:
        ...     best = dp.solve("paper")
        ... except dp.SolverError:
        ...     best = dp.solve_lp("paper", bins=64)
        >>> round(best.lagrangian, 4)
        0.2804
    """
