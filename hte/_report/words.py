"""Numbers and lists as a reader would write them."""

import math
from collections.abc import Sequence


def pvalue(value: float, alpha: float = 0.05) -> str:
    """Three decimals; more if rounding would put it on the other side of alpha. Never 0."""
    if math.isnan(value):
        return "n/a"
    if value < 0.001 <= alpha:
        return "<0.001"
    if value < 0.001:
        return "<1e-12" if value < 1e-12 else f"{value:.1e}"
    digits = next((d for d in (3, 4, 5) if (round(value, d) <= alpha) == (value <= alpha)), 6)
    return f"{value:.{digits}f}"


def like(value: float, std_error: float) -> str:
    """`value` to the precision that shows three digits of `std_error`."""
    size = max(std_error, 1e-9 * abs(value)) or 1.0
    if not 1e-6 < size < 1e12:
        return f"{value:.3e}"
    return f"{value:z,.{max(0, 2 - math.floor(math.log10(size)))}f}"


def statistic(value: float) -> str:
    return (
        f"{value:z,.2f}" if abs(value) < 1e4 else f"{value:,.0f}" if value < 1e8 else f"{value:.2e}"
    )


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def joined(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
