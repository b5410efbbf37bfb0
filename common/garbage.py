"""Tuning the garbage collector of a process that is ours."""

import atexit
import gc


def spare_the_collector() -> None:
    """Or it would walk all of torch and Matplotlib many times as they are imported, and again at exit."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
