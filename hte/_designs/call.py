"""What a design is told, and what it hands on."""

from dataclasses import dataclass
from typing import Any

from hte._options import Options
from hte._sample.sample import Sample


@dataclass(frozen=True)
class Call:
    """The settings of one call, besides those that give columns their roles."""

    options: Options
    treated: Any = None
    control: Any = None
    missing: str = "drop"
    horizon: float | None = None


@dataclass(frozen=True)
class Case:
    """One two-arm sample, with the options to analyse it under."""

    label: str
    sample: Sample
    options: Options
