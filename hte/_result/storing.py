"""Public objects as built-in values, and back.

An older format is upgraded here, once, as it is loaded. To change the layout of a released format,
raise FORMAT, add a step to `read_state`, and run tests/fixtures/make.py.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from hte._designs import DESIGNS
from hte._errors import Dropped, HTEError, Note
from hte._options import SIDE
from hte._report.labels import Labels
from hte._report.record import Context, Estimate, Record, Test, Wording
from hte._result.followups import FollowUps, followups_of

FORMAT = 4
State = dict[str, Any]

# What the context of an older format may lack.
_UNRECORDED: State = {
    "seed": None,
    "better": None,
    "two_values": None,
    "never_negative": False,
    "variables_of": {},
    "order": 1,
    "n_strata": None,
    "upper_tail": False,
    "observational": False,
    "looks_logged": False,
    "design": {},
}


def write_state(members: Mapping[str, Any]) -> State:
    return {"format": FORMAT, **members}


def read_state(stored: State) -> State:
    """The members of a result, a comparison, a targeting or a predictor, in today's format."""
    state = dict(stored)
    if (version := state.pop("format")) > FORMAT:
        raise HTEError(
            f"This result was stored in format {version}, and this version of hte reads formats "
            f"up to {FORMAT}. Upgrade hte-test to open it."
        )
    return _to_format_4(state) if version < 4 else state


def record_state(record: Record) -> State:
    """Every follow-up is computed first, since the rows are left behind."""
    state = dict(vars(record))
    del state["tests"], state["context"], state["followups"]
    return state | {
        "notes": [tuple(note) for note in record.notes],
        "ate": asdict(record.ate),
        "_tests": [vars(test) | {"details": dict(test.details)} for test in record],
        "_context": context_state(record.context),
        "_followups": followups_of(record).stored(),
    }


def record_from(state: State) -> Record:
    members = {name: value for name, value in state.items() if not name.startswith("_")}
    members["notes"] = tuple(Note(*note) for note in state["notes"])
    members["ate"] = Estimate(**state["ate"])
    return Record(
        **members,
        tests=tuple(Test(**test) for test in state["_tests"]),
        context=context_from(state["_context"]),
        followups=FollowUps(state["_followups"]),
    )


def context_state(context: Context) -> State:
    """The wording is left out, since the design makes it again from the rest."""
    return {name: value for name, value in vars(context).items() if name != "wording"} | {
        "design": context.design.name,
        "dropped": [tuple(each) for each in context.dropped],
        "warnings": [tuple(warning) for warning in context.warnings],
        "vocabulary": asdict(context.vocabulary),
    }


def context_from(state: State) -> Context:
    if state["design"] not in DESIGNS:
        raise HTEError(
            f"This result is of a design, {state['design']!r}, that this version of hte does not "
            "have. Upgrade hte-test to open it."
        )
    objects: State = {
        "design": DESIGNS[state["design"]],
        "dropped": [Dropped(*each) for each in state["dropped"]],
        "warnings": [Note(*warning) for warning in state["warnings"]],
        "vocabulary": Labels(**state.get("vocabulary", {})),
        "wording": Wording(),
    }
    return objects["design"].worded(Context(**state | objects))


def _to_format_4(state: State) -> State:
    """From formats 1 to 3.

    It goes by what a state holds, and not by its number: an old result that was opened and stored
    again has a later number, but nothing more in it.
    """
    if "_context" not in state:  # a comparison, whose results upgrade themselves
        return {"_contrasts": None} | state
    context = _UNRECORDED | {"warnings": state.get("notes")} | state["_context"]
    if "_found" in state:  # a targeting
        state["_cost"], state["_learner"] = context.pop("cost"), context.pop("learner")
    else:
        state["null_distributions"] = context.pop("laws")
        state["notes"] = [("stored", text) for text in state["notes"]]
        state["_followups"] = _upgraded_followups(state)
    # These formats kept a design's facts under a key of its own.
    recorded, names = context["design"], {"censoring": "survival", "panel": "panel"}
    key = next(iter(names.keys() & recorded), "")
    design = DESIGNS[names.get(key, "arms")]
    context |= {"design": design, "design_facts": recorded.get(key, {})}
    context["dropped"] = [_dropped_from_text(*each) for each in context["dropped"]]
    context["warnings"] = [Note("stored", text) for text in context["warnings"]]
    return state | {"_context": context_state(Context(**context))}


def _dropped_from_text(rows: int, why: str) -> Dropped:
    """These formats joined the reason, its detail in brackets, and the counts by arm."""
    by_arm = r"[\d,]+ treated, [\d,]+ control(?:, [\d,]+ in neither)?"
    parts = re.fullmatch(rf"(?s)(.*?)(?: \((.*)\))?(?:: ({by_arm}))?", why)
    return Dropped(rows, *parts.groups("")) if parts else Dropped(rows, why)


def _upgraded_followups(state: State) -> State:
    known = dict(state["_followups"])
    if isinstance(means := known.get("means"), dict):
        known["means"] = {"rows": [state["n_treated"], state["n_control"]]} | means
    if isinstance(subgroups := known.get("subgroups"), dict):
        known["subgroups"] = _upgraded_subgroups(subgroups)
    for test in state["_tests"]:
        if (peak := known.pop(f"peak of {test['null']}", None)) is not None:
            known[f"where {test['null']}"] = _where_from_peak(peak, test)
        if isinstance(where := known.get(key := f"where {test['null']}"), dict):
            known[key] = where | {"conditions": [*map(_conditions_from_text, where["subgroup"])]}
    return known


def _conditions_from_text(label: str) -> list[tuple[str, str, str]] | None:
    """These formats kept only a group's label, which is printed as it is if it describes one."""
    if re.fullmatch("everyone else|(lower|higher) (fitted effect|predicted outcome)", label):
        return None
    return [] if label == "everyone" else [(label, "", "")]


def _upgraded_subgroups(found: State) -> State:
    if "own" not in found:  # format 1 holds the finished table
        return found | {"printed": found["subgroup"]}
    if "block" in found:
        return found
    # Format 2 has lists of draws by set of rows, with all the pairs in one set.
    sets = dict(zip(found["variable"], found["set"], strict=True))

    def packed(tests: State) -> State:
        draws = {block: np.array(tests["largest"][each], float) for block, each in sets.items()}
        largest = {block: each.tobytes() for block, each in draws.items()}
        return tests | {"largest": largest, "dtype": "float64"}

    tests = {name: packed(found[name]) for name in ("own", "differences")}
    return found | tests | {"block": found["variable"]}


def _where_from_peak(peak: State | str, test: State) -> State | str:
    """Format 2 kept the scan's strongest cell, uncounted, whatever the sign of its estimate."""
    if isinstance(peak, str):
        return peak
    level = test["details"].get("threshold", math.inf)
    threshold = level if math.isfinite(level) else None
    if SIDE[test["null"]] * peak["estimate"] * (1 if threshold is None else -1) <= 0:
        return f'No subgroup\'s estimate shows where null="{test["null"]}" fails.'
    row = peak | {"subgroup": peak["printed"], "nobs": math.nan}
    return {name: [value] for name, value in row.items()} | {"threshold": threshold}
