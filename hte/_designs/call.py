"""What a design is told, and what it hands on."""

from dataclasses import dataclass
from typing import Any

from hte._errors import HTEError, check_choice
from hte._input.sample import Sample
from hte._options import Options


@dataclass(frozen=True)
class Call:
    """The settings of one call, besides those that give columns their roles."""

    options: Options
    treated: Any = None
    control: Any = None
    missing: str = "drop"
    horizon: float | None = None
    contrasts: str | None = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "keep", "raise"))
        check_choice("contrasts", self.contrasts, (None, "pairs"))
        if self.contrasts and self.treated is not None:
            raise HTEError(
                'contrasts="pairs" compares every pair of arms, and treated= names one contrast. '
                "Leave one of them out; to compare only some arms, filter the data."
            )


@dataclass(frozen=True)
class Case:
    """One two-arm sample, with the options to analyse it under."""

    sample: Sample
    options: Options


@dataclass(frozen=True)
class Family:
    """The samples of one call by label, or why there is none. A plain call's one label is empty."""

    cases: dict[str, Case | str]
    contrasts: str | None  # "control" for each arm against one, or "pairs"
