"""Random studies of every design, whose printouts are read against their own tables."""

import pickle
import re
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import hte
from hte import hte_test
from hte._designs import DESIGNS
from hte._errors import Note
from hte._report.formats import write
from hte._report.subgroups import Choice
from hte._report.tables import subgroups_document

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")

NUMBER = r"-?\d[\d,]*(?:\.\d+)?"
INTERVAL = rf"({NUMBER})[^()\d]*\(\d+% interval ({NUMBER}) to ({NUMBER})"
SIDES = {"nonnegative": -1, "dominance": -1, "nonpositive": 1, "reverse-dominance": 1}
CODE = r'\b[IC]\(|np\.|==|\w=|"|\b(fitted|predicted) (effect|outcome)|\b(null|scan|series|flatters)'
# Every raw name ends in _v, and no label does.
LABELS = {f"{name}_v": name for name in ("age", "sex", "village", "share", "site", "wage", "score")}
LABELS |= {"w_v": "coaching", "z_v": "offer", "s_v": "weight", "r_v": "margin", "t_v": "days"}
LABELS |= {"seen_v": "relapse", "unit_v": "county", "year_v": "year", "arm_v": "programme"}
LABELS |= {("sex_v", "f_v"): "female", ("sex_v", "m_v"): "male"}
LABELS |= {("arm_v", f"{arm}_v"): arm for arm in ("none", "small", "large")}
KINDS = [*product(["arms"], range(8)), *product(DESIGNS.keys() - {"arms"}, range(2))]


class Case(NamedTuple):
    result: Any
    rerun: Any  # the same call, for other nulls
    data: pd.DataFrame
    document: Any

    @property
    def answer(self):
        return " ".join(self.document.answer)


def study(design, seed, several=False):
    """A random effect, outcome and mix of options, with a label for every column."""
    rng, n = np.random.default_rng([seed, *design.encode()]), 600

    def maybe(chance=0.25):
        return rng.random() < chance

    data = pd.DataFrame({"age": rng.integers(20, 60, n), "sex": rng.choice(["f_v", "m_v"], n)})
    data = data.assign(village=rng.integers(0, 50, n), site=rng.integers(0, 4, n))
    data = data.assign(share=data.village % 2, s=rng.uniform(0.5, 2, n), r=rng.uniform(-1, 1, n))
    old, female = (data.age - 40) / 10, data.sex == "f_v"
    data["w"] = data["z"] = 1 * (rng.random(n) < (1 / (1 + np.exp(-old)) if maybe() else 0.5))
    options = {"better": [None, "higher", "lower"][seed % 3], "n_boot": 99, "labels": LABELS}
    options |= {"weights": "s_v"} if maybe() else {}
    outcome = rng.choice(["score_v", "I(score_v > 0)", "wage_v", "np.log(wage_v)"])
    treatment, tail = "w_v", rng.choice(["", "", " || village_v"])
    if design == "arms" and not several:
        for option, value in {"strata": "site_v", "target": "treated", "order": 2}.items():
            options |= {option: value} if maybe() else {}
        tail = " || village_v + share_v" if seed % 4 == 3 else tail
        if seed % 4 == 2:
            options["instrument"], data["w"] = "z_v", data.z * (rng.random(n) < 0.8)
    elif design == "dose":
        treatment, data["w"] = "Dose(w_v)", data.w + rng.normal(size=n) / 2
    elif design == "cutoff":
        options |= {"running": "r_v", "bandwidth": 1}
        data["w"] = 1 * (data.r >= 0) * (rng.random(n) < (0.85 if seed else 1))
    elif design != "survival" and not several:  # a difference in differences
        data = data.assign(unit=data.index // 4, year=data.index % 4)
        if design == "panel":
            data = data.assign(**data.groupby("unit")[["age", "sex", "s"]].transform("first"))
            old, female = (data.age - 40) / 10, data.sex == "f_v"
        else:
            data["unit"] //= 5
        option = "panel" if design == "panel" else "cross_sections"
        options[option], tail = ("unit_v", "year_v"), ""
        data["w"] = 1 * (data.year >= 2 + data.unit % 3)
    shapes = [0, old, 2 * female - 1, 3 * (female & (old > 0.5)), old + 2 * female - 1]
    shape = 2 * data.share if "share_v" in tail and maybe(0.5) else shapes[(seed + 1) % 5]
    effect = rng.choice([-0.5, 0, 0.5]) + rng.choice([-0.8, 0.8]) * shape
    y = old / 3 + data.w * effect + rng.normal(size=n) * (1 + maybe() * data.w.clip(0, 1))
    time, end = np.exp(y), rng.exponential(8, n)
    data = data.assign(score=y, wage=np.exp(2 + y / 4), t=np.minimum(time, end), seen=time < end)
    outcome = "Surv(t_v, seen_v)" if design == "survival" else outcome
    if several:
        data["arm"] = np.where(data.w, rng.choice(["small_v", "large_v"], n), "none_v")
        treatment, options["control"] = "arm_v", "none_v"
        options["contrasts"] = "pairs" if seed % 2 else None
    formula = f"{outcome} ~ {treatment} | age_v + sex_v{tail}"
    rerun = partial(hte_test, formula, data.add_suffix("_v"), **options)
    return Case(result := rerun(), rerun, data, result._document())


@pytest.fixture(scope="module", params=sorted(KINDS), ids=str)
def case(request):
    found = study(*request.param)
    assert found.result._record.context.design is DESIGNS[request.param[0]]
    return found


def agrees(printed, value):
    """Whether `printed` is `value`, rounded."""
    digits = len(printed.partition(".")[2])
    return abs(float(printed.replace(",", "")) - value) <= 0.5001 * 10**-digits


def places(result):
    """Each null's ``where()``, for those that have one."""
    found = {}
    for test in result:
        with suppress(hte.HTEError):
            found[test.null] = result.where(test.null)
    return found


def groups_of(result):
    """Every row with a subgroup's estimate that the user can ask for."""
    tables = [*places(result).values(), result.subgroups(joint=False)]
    return [row for table in tables for row in table.itertuples()]


def check_intervals(text, known):
    quoted = re.findall(INTERVAL, text)
    assert len(quoted) == text.count("% interval") > 0
    for numbers in quoted:
        ends = ([row.estimate, row.conf_low, row.conf_high] for row in known if row)
        assert any(all(map(agrees, numbers, each)) for each in ends), numbers


def check_page(document):
    """The answer is first, and all but the notes fit a page, in the user's words."""
    text = write(replace(document, notes=[], cautions=[]), "text")
    lines = text.splitlines()
    assert len(lines) <= 40 and max(map(len, lines)) <= 80 and "_v" not in text, text
    flat = " ".join(text.split())
    order = [document.answer[0].split()[0], "Question", document.facts[0][0], "* Yes"]
    at = flat.index("== ")
    for part in order:
        at = flat.index(part, at)


def test_the_page(case):
    check_page(case.document)
    assert not re.search(CODE, case.answer), case.answer
    assert [row[1] for row in case.document.tables[0].rows[: len(case.result)]] == [
        test.null for test in case.result
    ]
    for row, test in zip(case.document.tables[0].rows, case.result, strict=False):
        star, _, shown = row[-1].rpartition(" ")
        assert bool(star) == test.reject
        assert test.pvalue < 0.001 if shown == "<0.001" else agrees(shown, test.pvalue)


def test_a_designs_own_plots_are_in_the_users_words(case):
    for kind in case.result._record.context.design.plots():
        figure = case.result.plot(kind).figure
        plt.close(figure)
        assert not [text for text in figure.findobj(Text) if "_v" in text.get_text()]


def test_every_number_is_in_a_table(case):
    result, facts = case.result, dict(case.document.facts)
    first = re.search(INTERVAL, case.answer).groups()
    assert all(map(agrees, first, [result.ate.estimate, result.ate.conf_low, result.ate.conf_high]))
    check_intervals(case.answer, [result.ate, *groups_of(result)])
    if most := re.search(rf"could be up to ({NUMBER})", case.answer):
        assert agrees(most[1], result.spread.conf_high) and not result["constant"].reject
    for label, text in facts.items():
        if "atio" in label:
            check_intervals(text, [result.ratio])
        elif label == "Spillovers":
            check_intervals(text.partition(": ")[2], list(result.spillovers().itertuples()))
        elif means := re.match(rf"({NUMBER}) with treatment, ({NUMBER})", text):
            held = result.mean_treated.estimate, result.mean_control.estimate
            assert all(map(agrees, means.groups(), held))


def test_every_group_is_described_by_who_is_in_it(case):
    named = re.findall(rf"({NUMBER}) \([^()]+\) for (.+?)(?:, against|\.(?: |$))", case.answer)
    rows = groups_of(case.result)
    for estimate, label in named:
        raw = re.sub(r"\b(age|sex|share)\b", r"\1_v", label)
        raw = raw.replace("female", "f_v").replace("male", "m_v")
        assert any(row.subgroup == raw and agrees(estimate, row.estimate) for row in rows), label
    if not any(test.reject for test in case.result if test.null not in ("average", "zero")):
        assert not named and "most clearly" not in case.answer
    if case.result.nobs == len(case.data):
        for row in (row for table in places(case.result).values() for row in table.itertuples()):
            query = re.sub(r"(\w+) (\d+) to (\d+)", r"\2 <= \1 <= \3", row.subgroup)
            query = re.sub(r"= (\w_v)", r"= '\1'", query).replace(" = ", " == ")
            query = query.replace("≤", "<=").replace("≥", ">=")
            if re.search("[<=>]", query):
                assert len(case.data.add_suffix("_v").query(query)) == row.nobs


def test_the_answer_tells_one_story(case):
    result, answer, context = case.result, case.answer, case.result._record.context
    sentences = re.split(r"(?<=\.) (?=[A-Z])", answer)
    denied = " ".join(each for each in sentences if re.search("do (not|they) show", each))
    found = " ".join(each for each in sentences if each not in denied and "may still" not in each)
    rejected = {test.null for test in result if test.reject}
    sign = int(np.sign(result.ate.estimate)) * ("average" in rejected)
    assert re.findall("raises|lowers", sentences[0]) == [[], ["raises"], ["lowers"]][sign]
    assert ("The effect differs" in found) == ("constant" in rejected) != (" differs " in denied)
    assert ("effect depends on share" in found) == ("exposure" in rejected)
    sides = {sign, *(SIDES[null] for null in rejected & SIDES.keys())}
    bad = {"higher": -1, "lower": 1}.get(context.better)
    assert ("harmful" in found) == (bad in sides) and not (bad in sides and "harm" in denied)
    assert not (-1 in sides and "negative" in denied) and not (rejected and "affected" in denied)
    assert not ("one-sided" in found and sentences[0] in denied)
    for null, place in places(result).items():
        shortfall = np.isfinite(place.threshold[0]) and "excess over" not in result[null].hypothesis
        assert SIDES.get(null, 0) * place.estimate[0] * (-1 if shortfall else 1) >= 0
    if context.observational and not context.wording.assumption:
        assert ("confounding" in answer) == bool(rejected)


def test_advice_can_be_followed(case):
    for null in re.findall(r'null="([\w-]+)"', " ".join(case.document.key)):
        assert 0 < case.rerun(null).pvalue <= 1


@pytest.mark.parametrize("joint", [True, False])
def test_a_subgroups_pvalue_tests_the_interval_beside_it(case, joint):
    result, by = case.result, "sex_v + age_v"
    document = subgroups_document(result._record, Choice(by, joint))
    (table,), held = document.tables, result.subgroups(by, joint)
    everyone, *rows = table.rows
    estimate, low, high = re.search(INTERVAL, case.answer).groups()
    assert everyone[-4:-2] == [estimate, f"{low} to {high}"]  # to the digit

    held = pd.concat([held[held.variable == name] for name in ("sex_v", "age_v")])
    headings = [row for i, row in enumerate(rows, 1) if i not in table.indented]
    assert [row[0] for row in headings] == ["sex", "age"] and not any(headings[0][1:-1])
    for row, pvalue in zip(headings, held.pvalue_interaction.unique(), strict=False):
        assert row[-1] in ("n/a", "<0.001") or agrees(row[-1], pvalue)
    levels = [table.rows[i] for i in sorted(table.indented)]
    for (*_, estimate, ends, pvalue, last), row in zip(levels, held.itertuples(), strict=True):
        assert not last and (np.isnan(row.estimate) or agrees(estimate, row.estimate))
        if np.isfinite(row.conf_low):
            assert all(map(agrees, ends.split(" to "), [row.conf_low, row.conf_high]))
            assert (float(pvalue.lstrip("<")) <= 0.05) == (row.conf_low * row.conf_high > 0)

    named = re.search(r": coaching = 1; \w+: coaching = 0\.", document.answer[0])
    assert bool(named) == result._record.context.wording.has_arms
    text = write(replace(document, notes=[], cautions=[]), "text")
    assert "_v" not in text and max(map(len, text.splitlines())) <= 80
    assert text.count("\n--") == 1 and len(text.split("\n\n")[-1].splitlines()) <= 3


@pytest.mark.parametrize(
    "design, seed", [("arms", 0), ("arms", 1), ("survival", 0), ("survival", 1)]
)
def test_a_comparison_has_the_same_shape_and_agrees_with_its_tables(design, seed):
    case = study(design, seed, several=True)
    comparison, (questions, effects) = case.result, case.document.tables
    check_page(case.document)
    results = [comparison[label] for label in comparison]
    check_intervals(case.answer, [row for each in results for row in [each.ate, *groups_of(each)]])
    tidy = comparison.tidy()
    for _, null, *cells in questions.rows:
        assert ["*" in cell for cell in cells] == tidy.reject[tidy.null == null].tolist()
    for row, result in zip(effects.rows, results, strict=True):
        assert f"({row[-1]})".replace("(", "(95% interval ") in " ".join(result._document().answer)
    shown = len(re.findall(r"(raises|lowers) (?:(?!\. ).)* on average", case.answer))
    assert shown == tidy.reject[tidy.null == "average"].sum()
    assert not (seed and "harm" in case.answer)  # in a pair, neither arm need be a control


def test_a_targeting_has_the_same_shape_and_agrees_with_its_tables():
    targeting = study("arms", 0).result.targeting()
    document = targeting._document()
    check_page(document)
    check_intervals(document.answer[0], [targeting.difference, targeting.gain])
    assert ("do not show" in document.answer[0]) == (targeting.pvalue > 0.05)


def test_nsw_fits_in_25_lines(nsw):
    assert len(str(hte_test("earnings ~ treat | age + educ", nsw)).splitlines()) <= 25


def test_a_note_that_a_few_rows_carry_the_answer_comes_before_it(harmful):
    record, note = harmful[0]._record, Note("few rows", "Three rows carry it.")
    context = replace(record.context, warnings=[note])
    result = hte.Result(replace(record, notes=(note,), context=context))
    for text in (str(result), result.summary(table="subgroups"), str(hte.compare({"a": result}))):
        assert text.splitlines()[2] == note.text and text.count(note.text) == 1


def test_harm_in_everyone_is_not_first_denied_and_has_the_averages_interval():
    rng, n = np.random.default_rng(31), 190
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n)})
    data["d"] = rng.binomial(1, 1 / (1 + np.exp(0.4 - 1.2 * data.a)))
    data["y"] = data.b - 0.4 * data.d + rng.normal(size=n)
    record = hte_test("y ~ d | a + b", data, ["average", "nonnegative"], better="higher")._record
    # As the tests come out when the one-sided one rejects, and finds its harm in everyone.
    tests = tuple(replace(test, reject=test.null != "average") for test in record)
    place = {name: [value] for name, value in vars(record.ate).items()} | {"conf_high": [-0.01]}
    place |= {"subgroup": ["everyone"], "conditions": [[]], "nobs": [n], "threshold": None}
    record.followups._known["where nonnegative"] = place
    ate = replace(record.ate, conf_high=0.02)
    result = hte.Result(replace(record, tests=tests, ate=ate))
    (answer,) = result._document().answer
    assert "harmful" in answer and "not show" not in answer and answer.count("interval") == 1
    assert result.where("nonnegative").conf_high.tolist() == [ate.conf_high]


def test_one_contrast_is_no_search_and_is_given_once(harmful):
    result, data = harmful
    (answer,) = result._document().answer
    assert "picked" not in answer and answer.count("% interval") == 3
    wider = hte_test("y ~ w | sex + x", data.assign(x=data.index % 7), "constant", n_boot=99)
    assert "picked" in wider._document().answer[0]


def test_the_effect_in_percent_is_offered_as_a_question_and_not_as_a_likely_answer(harmful):
    data = harmful[1].eval("y = 20 + y + 3 * w")
    document = hte_test("y ~ w | sex", data, "constant", n_boot=99)._document()
    assert "percent" not in document.answer[0] and document.key[-1].startswith("To ask whether")


def test_harm_that_no_estimate_shows_is_not_located(harmful):
    stored = pickle.loads(pickle.dumps(harmful[0]))
    stored._record.followups._known["where nonnegative"] = "No subgroup shows it."
    assert "most clearly" not in stored._document().answer[0]


@pytest.fixture(scope="module")
def harmful():
    rng, n = np.random.default_rng(0), 1_000
    data = pd.DataFrame({"w": rng.integers(0, 2, n), "sex": rng.choice(["female", "male"], n)})
    data["y"] = data.w * np.where(data.sex == "male", 1, -0.7) + rng.normal(size=n)
    return hte_test("y ~ w | sex", data, better="higher"), data


def test_where_gives_each_sides_difference_in_means(harmful):
    result, data = harmful
    means = data.groupby(["sex", "w"]).y.mean().unstack()
    for each in (result, pickle.loads(pickle.dumps(result))):
        sides = each.where().set_index("subgroup").sort_index()
        assert sides.index.tolist() == ["sex = female", "sex = male"]
        np.testing.assert_allclose(sides.estimate, means[1] - means[0])
        assert each.where("nonnegative").subgroup.tolist() == ["sex = female"]
    assert "confounding" not in str(result)


def test_where_says_why_it_has_nothing(harmful):
    result, data = harmful
    with pytest.raises(hte.HTEError, match="was not rejected"):
        hte_test("y ~ w | sex", data[data.sex == "male"], "nonnegative").where("nonnegative")
    with pytest.raises(hte.HTEError, match="Only a default test"):
        hte_test("y ~ w | sex", data, "constant", method="crump").where()
