"""A design is one class: nothing else has to know of it."""

import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import pytest

import hte
from hte._designs import DESIGNS
from hte._designs.design import Design
from hte._errors import Note
from hte._report.record import Fact


class LargePrizes:
    def __init__(self, study):
        pass

    def sums(self, block):
        return (block.y > 2).sum()

    def conclude(self, total):
        return {"rows": int(total)}


def plot_large(record, x, axes):
    ax = axes(3)
    ax.bar([x], [record.followups.get("large")["rows"]])
    return ax


class Lottery(Design):
    """Any outcome called prize."""

    name = "lottery"
    refused_options = {"weights": "A lottery takes no weights."}
    refused_nulls = {"dominance": "A lottery cannot test dominance."}

    def applies(self, roles):
        return roles.label("outcome") == "prize"

    def cases(self, data, dataset, outcome, call):
        (case,) = super().cases(data, dataset, outcome, call).values()
        return {"": replace(case, facts={"draws": 7}, warnings=[Note("rigged", "It is rigged.")])}

    def followups(self):
        return {"large": LargePrizes, "overlap": "A lottery has no overlap."}

    def worded(self, context):
        own = {"cause": "winning", "claims": {"average": {"hypothesis": "nobody wins"}}}
        return replace(context, wording=replace(super().worded(context).wording, **own))

    def effect_facts(self, record):
        draws, large = record.context.design_facts["draws"], record.followups.get("large")["rows"]
        yield Fact("Draws", f"{draws}, with {large} large prizes")

    def plots(self):
        return {"large": plot_large}


@pytest.fixture
def lottery(frame, monkeypatch):
    monkeypatch.setattr("hte._designs.DESIGNS", {"lottery": Lottery()} | DESIGNS)
    monkeypatch.setattr("hte._result.storing.DESIGNS", hte._designs.DESIGNS)
    return frame.assign(prize=frame.y)


def test_its_words_facts_warnings_estimates_and_plots_reach_a_stored_result(lottery):
    with pytest.warns(hte.HTEWarning, match="It is rigged"):
        fresh = hte.hte_test("prize ~ w | a", lottery, n_boot=99)
    stored, large = pickle.loads(pickle.dumps(fresh)), (lottery.prize > 2).sum()
    assert str(stored) == str(fresh) and stored.notes == ("It is rigged.",)
    assert "dominance" not in stored and stored["average"].hypothesis == "nobody wins"
    assert "winning" in str(stored).lower() and f"7, with {large} large prizes" in str(stored)
    assert stored.plot("large", "all").patches[0].get_height() == large
    plt.close("all")
    with pytest.raises(hte.DataError, match="has no overlap"):
        stored.plot("overlap")


def test_it_refuses_by_name(lottery):
    with pytest.raises(hte.HTEError, match="takes no weights"):
        hte.hte_test("prize ~ w", lottery, weights="s")
    with pytest.raises(hte.HTEError, match="cannot test dominance"):
        hte.hte_test("prize ~ w", lottery, "dominance")


@pytest.mark.filterwarnings("ignore::hte.HTEWarning")
def test_a_version_without_the_design_says_to_upgrade(lottery, monkeypatch):
    stored = pickle.dumps(hte.hte_test("prize ~ w", lottery, "average"))
    monkeypatch.undo()
    with pytest.raises(hte.HTEError, match="'lottery'.*Upgrade"):
        pickle.loads(stored)


def test_braces_in_a_name_are_not_taken_for_fields(frame):
    data = frame.assign(**{"{y}": frame.y * (1 + 3 * frame.w), "{t}": frame.s, "seen": 1})
    data["{t}"] *= 1 + frame.w * (4 * (frame.a > 35) - 0.8)
    for outcome, name in (("`{y}`", "{y} is at most"), ("Surv(`{t}`, seen)", "by {t} = ")):
        result = hte.hte_test(f"{outcome} ~ w", data, "dominance", n_boot=99)
        assert result["dominance"].reject and name in " ".join(str(result).split())


def test_an_average_from_a_designs_own_controls_is_not_called_doubly_robust():
    data, design = hte.datasets.load("injury"), ("highearn", "afchnge")
    result = hte.hte_test("log(durat) ~ afhigh", data, "average", cross_sections=design)
    assert result["average"].method == "regression" and "Statistic" not in result.summary()
