"""The percentiles of the delay, as `solve` and `evaluate` print them."""

import math
from collections.abc import Mapping
from typing import Any

from delaypower.cli import output
from delaypower.common.errors import InputError
from delaypower.common.notices import note

SHOWN = {"50": 0.5, "99": 0.99, "99.999": 0.99999}


def percentiles(policy: Any, link: Any) -> dict[str, float] | None:
    import delaypower as dp

    try:
        tail = dp.latency(policy, link)
        return {name: tail.quantile(share) for name, share in SHOWN.items()}
    except InputError as error:  # the other figures still hold
        note(f"The percentiles are left out ({error}).")
        return None


def print_percentiles(found: Mapping[str, dict[str, float] | None]) -> None:
    rows = [
        [name, *("never" if slots == math.inf else str(slots) for slots in each.values())]
        for name, each in found.items()
        if each
    ]
    if rows:
        output.print_table(["Slots to deliver", *(f"{name}%" for name in SHOWN)], rows)
