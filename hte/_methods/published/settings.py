"""What the published methods accept as a number, and as a range."""

import math
from numbers import Real
from typing import Any


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_range(ends: Any) -> bool:
    pair = isinstance(ends, tuple | list) and len(ends) == 2 and all(map(is_number, ends))
    return pair and ends[0] < ends[1]
