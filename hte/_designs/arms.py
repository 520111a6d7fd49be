"""The settings of a call, and which pairs of arms it compares."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from hte import _limits
from hte._errors import DataError, HTEError, TooThin, check_choice, listed
from hte._input import arms
from hte._input.arms import Arms
from hte._input.frames.columns import MISSING_WORDS
from hte._input.rows import Frame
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
    cutoff: Any = 0
    bandwidth: Any = None

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "keep", "raise"))
        check_choice("contrasts", self.contrasts, (None, "pairs"))
        if self.contrasts and self.treated is not None:
            raise HTEError(
                'contrasts="pairs" compares every pair of arms, and treated= names one contrast. '
                "Leave one of them out; to compare only some arms, filter the data."
            )


def kind(frames: Sequence[Frame], call: Call) -> str | None:
    """Whether each arm is compared with the "control", or in "pairs". None for two plain arms."""
    usable, control = _labels(frames, call)
    rivals = len(usable) - max(len(control), 1)  # of the control, or of the first arm
    found = "control" if call.treated is None and control and rivals > 1 else None
    return call.contrasts if call.contrasts and rivals else found


def contrasts(frames: Sequence[Frame], call: Call, kind: str | None) -> dict[str, Arms]:
    """By label. They serve every outcome, though an arm may have no rows for one of them."""
    name, (usable, control) = frames[0].roles.label("treatment"), _labels(frames, call)
    if kind is None:
        return {"": arms.choose(name, usable, call.treated, call.control)}
    _refuse_dose(name, usable)
    lost = (label for frame in frames for label in frame.total.incomplete + frame.total.weightless)
    labels = _ordered({*usable, *lost} - {None, *control}, frames[0])
    _refuse_blanks(name, labels)
    first, *others = pools = [control] * bool(control) + [(label,) for label in labels]
    count = math.comb(len(pools), 2) if kind == "pairs" else len(others)
    _refuse_too_many(name, len(pools), count, len(frames))
    if count > 1:
        _refuse_two_arm_options(frames[0], call)
    if kind == "pairs":
        pairs = [Arms(later, earlier) for earlier, later in combinations(pools, 2)]
        found = {"{} vs {}".format(*pair.shown): pair for pair in pairs}
    else:
        found = {str(pool[0]): Arms(pool, first) for pool in others}
    if len(found) < count:
        raise DataError(f"Two contrasts of {name!r} would share a label. Rename its arms.")
    return found


def _labels(frames: Sequence[Frame], call: Call) -> tuple[list[Any], tuple[Any, ...]]:
    """The labels that have usable rows for any outcome, and those of the control."""
    usable = sorted({label for frame in frames for label in frame.total.usable}, key=str)
    name = frames[0].roles.label("treatment")
    return usable, arms.find_all(name, usable, "control", call.control)


def _ordered(labels: Collection[Any], frame: Frame) -> list[Any]:
    """Along an ordered categorical's scale; otherwise numbers by size, then text."""
    if frame.scale and set(labels) <= set(frame.scale):
        return sorted(labels, key=frame.scale.index)
    return sorted(labels, key=_place)


def _place(label: Any) -> tuple[Any, ...]:
    """Within text too, numbers go by their size: "5 mg" is before "10 mg"."""
    if isinstance(label, int | float):
        return 0, label
    pieces = re.split(r"([0-9]+(?:\.[0-9]+)?)", str(label))
    return 1, [float(text) if k % 2 else text for k, text in enumerate(pieces)], str(label)


def _refuse_blanks(name: str, labels: Sequence[Any]) -> None:
    if blank := [label for label in labels if str(label).strip().lower() in MISSING_WORDS]:
        raise DataError(
            f"The treatment {name!r} has the label {listed(blank, 3)}, which would be tested as an "
            "arm. Replace it with NaN if it means missing, or else give that arm another name."
        )


def _refuse_dose(name: str, labels: Sequence[Any]) -> None:
    if len(labels) > _limits.NUMBERED_ARMS and (advice := arms.dose_advice(name, labels)):
        raise DataError(
            f"The treatment {name!r} has {len(labels):,} different numbers, and at most "
            f"{_limits.NUMBERED_ARMS} are taken for arms.{advice} If they do stand for arms, give "
            "them names, as with .map('arm {}'.format)."
        )


def _refuse_too_many(name: str, n_arms: int, n_contrasts: int, n_outcomes: int) -> None:
    if n_contrasts * n_outcomes > _limits.RESULTS:
        each = f" for each of {n_outcomes} outcomes" * (n_outcomes > 1)
        raise DataError(
            f"The {n_arms:,} arms of {name!r} give {n_contrasts:,} contrasts{each}; the limit is "
            f"{_limits.RESULTS} results. Pool or filter the arms, or name two with treated= and "
            "control=."
        )


def _refuse_two_arm_options(frame: Frame, call: Call) -> None:
    roles = frame.roles
    if "instrument" in roles.single:
        raise HTEError(
            "instrument= cannot be used with several arms: keeping the rows that took one of two "
            "treatments would select them by their own choice. Put the assigned arm in the formula "
            "for the effects of assignment. For compliers, keep the rows assigned to two arms, and "
            "pass a 0/1 treatment."
        )
    if "propensity" in roles.single or call.options.propensity not in (None, 0.5):
        raise HTEError(
            "propensity= is the chance of one arm among the two that are compared, so with several "
            "arms it differs from pair to pair. Leave it out, and each pair's is estimated; name "
            "in strata= any groups whose chances differed. If all arms were equally likely, pass "
            "propensity=0.5."
        )


def present(frame: Frame, pair: Arms) -> list[list[Any]]:
    """The treated and the control labels that have usable rows for the frame's outcome."""
    usable, pools = frame.total.usable, (pair.treated, pair.control)
    for pool in pools:
        if not any(usable[label] for label in pool):
            causes = [f"a missing value ({frame.detail})"] * bool(frame.incomplete)
            causes += ["zero weight"] * bool(frame.total.weights["zero"])
            raise TooThin(
                f"Every row in which {frame.roles.label('treatment')!r} is {listed(pool)} has "
                f"{' or '.join(causes)}."
            )
    return [[label for label in pool if usable[label]] for pool in pools]
