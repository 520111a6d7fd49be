"""What Result.targeting returns."""

import inspect
import math
from copy import deepcopy
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pandas as pd

from hte._errors import HTEError, check_count
from hte._prediction.judging import judge
from hte._report.formats import Displayed, Document
from hte._report.targeting import draw_targeting, targeting_document
from hte._result.predictions import source_of
from hte._result.record import Estimate, Record
from hte._result.storing import Stored

MOST_GROUPS = 20
_ESTIMATE = ["estimate", "std_error", "conf_low", "conf_high"]


@dataclass(frozen=True, repr=False, eq=False)
class Targeting(Displayed, Stored):
    """What a ranking by predicted effect is worth, on rows that the prediction never saw.

    Print it for the table and the verdict. It holds no rows, and can be pickled.
    """

    __module__ = "hte"

    _found: dict[str, Any]  # see _prediction/judging.py
    _context: dict[str, Any]  # the result's, with the cost and the learner's name

    @property
    def groups(self) -> pd.DataFrame:
        """A row a group, from the lowest predicted effect to the highest.

        ``group, nobs, estimate, std_error, conf_low, conf_high``, then each compared covariate's
        mean. A factor has its levels' shares, as in ``sex = male``; of two levels, the second's.
        """
        nobs, members = self._found["nobs"], self._found["members"]
        counts = pd.DataFrame({"group": range(1, len(nobs) + 1), "nobs": nobs})
        means = {each["name"]: each["means"] for each in members}
        dates = (each["name"] for each in members if each["kind"] == "date")
        means |= {name: pd.to_datetime(means[name], unit="D") for name in dates}
        effects = pd.DataFrame(self._found["groups"], columns=_ESTIMATE)
        return pd.concat([counts, effects, pd.DataFrame(means)], axis=1)

    @property
    def difference(self) -> Estimate:
        """The highest group's effect less the lowest's."""
        return Estimate(*self._found["difference"])

    @property
    def pvalue(self) -> float:
        """One-sided, for "the ranking is no better than chance": `difference` is at most zero."""
        return self._found["pvalue"]

    @property
    def gain(self) -> Estimate:
        """What the rule gains a person, net of the cost, over treating everyone or nobody.

        It is the smaller of the two `gains`, and so is each end of its interval. It is about the
        rules that were judged, each learned from part of the sample, and the rows that judged them.
        """
        return Estimate(*self._found["gain"])

    @property
    def gains(self) -> pd.DataFrame:
        """The rule's gain ``over`` treating ``"nobody"`` and ``"everyone"``, each an estimate."""
        table = pd.DataFrame(self._found["gains"], columns=_ESTIMATE)
        return table.set_axis(["nobody", "everyone"]).reset_index(names="over")

    @property
    def share_treated(self) -> float:
        """The share of the held-out rows that the rule treats; `predict` can pick another."""
        return self._found["share_treated"]

    @property
    def curve(self) -> pd.DataFrame:
        """The gain over treating nobody, from treating each ``share`` that is ranked best."""
        return pd.DataFrame(self._found["curve"], columns=["share", *_ESTIMATE])

    def plot(self, kind: str | None = None, ax: Any = None) -> Any:
        """Draw the groups' effects, and the gain against the share treated. Needs matplotlib.

        Parameters
        ----------
        kind : {None, "groups", "gain"}
            By default both, side by side; or the groups alone if `ax` is given.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
            With both, the first; ``.figure.axes`` has the pair.
        """
        return draw_targeting(self, kind, ax)

    def _document(self) -> Document:
        return targeting_document(self)


def targeting(result: Record, groups: int, cost: float, learner: Any) -> Targeting:
    check_count("groups", groups, 2, MOST_GROUPS)
    if isinstance(cost, bool) or not isinstance(cost, Real) or not math.isfinite(cost):
        raise HTEError(f"cost must be one number, in the outcome's units; got {cost!r:.60}.")
    if learner is not None:
        _check_learner(learner)
    source_of(result, "targeting()")
    with result._followups.reading("judging the ranking") as study:
        found = judge(study, int(groups), float(cost), learner)
    context = deepcopy({key: value for key, value in result._context.items() if key != "laws"})
    name = None if learner is None else type(learner).__name__
    return Targeting(found, context | {"cost": float(cost), "learner": name})


def _check_learner(learner: Any) -> None:
    wanted = "learner must be an object with fit(X, y, sample_weight) and predict(X)"
    if isinstance(learner, type):
        raise HTEError(f"{wanted}, not a class. Write {learner.__name__}().")
    name = type(learner).__name__
    if not all(callable(getattr(learner, each, None)) for each in ("fit", "predict")):
        raise HTEError(f"{wanted}, such as scikit-learn's regressors; got a {name}.")
    try:
        inspect.signature(learner.fit).bind(None, None, sample_weight=None)
    except TypeError:
        raise HTEError(f"{wanted}, but {name}.fit takes no sample_weight. Use another.") from None
    except ValueError:  # a compiled method may have no signature
        return
