"""Numbers as people read them, the same in tables and pictures."""

from decimal import Decimal
from typing import Any

ROUNDING = 1e-11  # a share this small is what double precision leaves of 0


def percent(share: float) -> str:
    value = 100 * share if abs(share) >= ROUNDING else 0.0
    return f"{value:,.0f}%" if abs(value) >= 100 else f"{Decimal(f'{value:.3g}'):f}%"


def gaps(most: float, least: float | None) -> str:
    """Such as "0.9% to 3.4%", or one figure where the optimum is known."""
    return percent(most) if least in (None, most) else f"{percent(least or 0.0)} to {percent(most)}"


def gap_text(result: Any) -> str:
    """The figure that ranks a checkpoint or a benchmark's run, with its name."""
    if result.bounded_gap is None:
        return f"gap {gaps(result.gap, result.least_gap)}"
    return f"bounded gap {percent(result.bounded_gap)}"


def count(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= 0.9995 * size:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.3g}"
