"""Numbers as people read them, the same in tables and pictures."""


def percent(share: float) -> str:
    value = 100 * share
    return f"{value:,.0f}%" if abs(value) >= 100 else f"{value:.3g}%"


def count(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= 0.9995 * size:
            return f"{value / size:.3g}{suffix}"
    return f"{value:.3g}"
