"""Each name, number and sign in a summary is in a table that the user can ask for."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import hte
from hte import hte_test

NUMBER = r"-?\d[\d,]*(?:\.\d+)?"
INTERVAL = rf"({NUMBER})(?: on [a-z ]+)? \(\d+% interval ({NUMBER}) to ({NUMBER})"
PLACED = rf'({NUMBER}) \((?:\d+% interval [^)]+|too few units for an interval)\) for "([^"]+)"'
SIDES = {"nonnegative": -1, "dominance": -1, "nonpositive": 1, "reverse-dominance": 1}
CLAIMS = {
    "constant": "evidence that the effect differs between subgroups",
    "exposure": "evidence that the effect depends on share",
    "nonnegative": "the treatment lowers mean",
    "nonpositive": "the treatment raises mean",
}


def study(seed):
    """A random effect, outcome and mix of options."""
    rng, n = np.random.default_rng(seed), 1_000

    def maybe(chance=0.25):
        return rng.random() < chance

    data = pd.DataFrame({"age": rng.integers(20, 60, n), "sex": rng.choice(["female", "male"], n)})
    data = data.assign(village=rng.integers(0, 50, n), site=rng.integers(0, 4, n))
    data = data.assign(share=data.village % 2, s=rng.uniform(0.5, 2, n))
    old, female = (data.age - 40) / 10, data.sex == "female"
    chance = 1 / (1 + np.exp(-old)) if (confounded := maybe()) else 0.5
    data["w"] = data["z"] = 1 * (rng.random(n) < chance)
    options = {"better": [None, "higher", "lower"][seed % 3], "n_boot": 199}
    for option, value in {"strata": "site", "weights": "s", "target": "treated"}.items():
        options |= {option: value} if maybe() else {}
    options |= {"order": int(rng.integers(2, 4))} if maybe() else {}
    if maybe(0.2):
        options["instrument"], data["w"] = "z", data.z * (rng.random(n) < 0.8)
    shape = [0, old, 2 * female - 1, 3 * (female & (old > 0.5)), 2 * data.share][rng.integers(5)]
    effect = rng.choice([-0.4, 0, 0.4]) + rng.choice([-0.7, 0.7]) * shape
    y = old / 3 + data.w * effect + rng.normal(size=n) * (1 + maybe() * data.w)
    outcome = rng.choice(["y", "I(y > 0)", "wage", "log(wage)"])
    tail = rng.choice(["", "", " || village", " || village + share"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hte.HTEWarning)
        data = data.assign(y=y, wage=np.exp(2 + y / 4))
        return hte_test(f"{outcome} ~ w | age + sex{tail}", data, **options), data, confounded


def agrees(printed, value):
    """Whether `printed` is `value`, rounded."""
    digits = len(printed.partition(".")[2])
    return abs(float(printed.replace(",", "")) - value) <= 0.5001 * 10**-digits


def places(result):
    """Each null's ``where()``, for those that have one."""
    found = {}
    for test in result:
        try:
            found[test.null] = result.where(test.null)
        except hte.HTEError:
            continue
        assert test.reject
    return found


def rows_of(label, data):
    """The rows that a label describes, or None if it is no condition on the columns."""
    query = re.sub(r"(\w+) (\d+) to (\d+)", r"\2 <= \1 <= \3", label)
    query = re.sub(r"sex = (\w+)", r"sex == '\1'", query).replace(" = ", " == ")
    query = query.replace("≤", "<=").replace("≥", ">=")
    return data.query(query) if re.search("[<=>]", query) else None


@pytest.fixture(scope="module", params=range(24))
def case(request):
    result, data, confounded = study(request.param)
    text = " ".join(str(result).split()).replace("<=", "≤").replace(">=", "≥")
    return result, text, data, confounded


def test_every_interval_is_a_row_of_some_table(case):
    result, text, *_ = case
    tables = [*places(result).values(), *([result.spillovers()] if "exposure" in result else [])]
    known = [result.ate, result.ratio, *(row for table in tables for row in table.itertuples())]
    quoted = re.findall(INTERVAL, text)
    assert len(quoted) == text.count("% interval") > 0
    for numbers in quoted:
        ends = ([row.estimate, row.conf_low, row.conf_high] for row in known if row)
        assert any(all(map(agrees, numbers, each)) for each in ends), numbers
    treated, control = re.search(rf"({NUMBER}) with treatment, ({NUMBER})", text).groups()
    assert agrees(treated, result.mean_treated.estimate)
    assert agrees(control, result.mean_control.estimate)
    if most := re.search(rf"fit\) is at most ({NUMBER})", text):
        assert agrees(most[1], result.spread.conf_high) and not result["constant"].reject


def test_every_subgroup_named_is_a_place_with_that_estimate(case):
    result, text, data, _ = case
    rows = [row for table in places(result).values() for row in table.itertuples()]
    named = re.findall(PLACED, text)
    assert len(named) == text.count(' for "')
    for estimate, label in named:
        assert any(row.subgroup == label and agrees(estimate, row.estimate) for row in rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hte.HTEWarning)
        subgroups = result.subgroups().set_index("subgroup")["estimate"]
    for row in rows:
        described = rows_of(row.subgroup, data)
        assert described is None or len(described) == row.nobs
        if row.subgroup in subgroups and np.isnan(row.threshold):
            assert row.estimate == pytest.approx(subgroups[row.subgroup])


def test_constant_tells_one_story(case):
    result, text, *_ = case
    if (sides := places(result).get("constant")) is not None:
        story = text.split(CLAIMS["constant"])[1].split("The search flatters that gap.")[0]
        assert [label for _, label in re.findall(PLACED, story)] == sides.subgroup.tolist()
        assert result["constant"].details["pattern"] in story
    if not any(test.reject for test in result if test.null not in ("average", "zero")):
        assert ' for "' not in text


def test_every_claim_and_sign_follows_the_tests(case):
    result, text, _, confounded = case
    table, better = result.tidy().set_index("null"), result._record.context.better
    rejected, bad = set(table.index[table.reject]), {"higher": -1, "lower": 1}.get(better)
    for null, row in table.iterrows():
        star, shown = re.search(rf" {null}: .*?\)? (\* )?(<?[01]\.\d{{3,}}) ", text).groups()
        assert bool(star) == row.reject
        assert row.pvalue < 0.001 if shown == "<0.001" else agrees(shown, row.pvalue)
    for null, claim in CLAIMS.items():
        assert (claim in text) == (null in rejected)
    sign = np.sign(result.ate.estimate) * ("average" in rejected)
    moves = re.findall(r"treatment (raises|lowers) (?:\S+|I\(y > 0\)) on average", text)
    assert moves == {1: ["raises"], -1: ["lowers"], 0: []}[sign]
    harmed = bad in {sign, *(SIDES[null] for null in rejected & SIDES.keys())}
    assert ("evidence of harm" in text) == harmed and not (harmed and "no harm" in text)
    for null, place in places(result).items():
        shortfall = np.isfinite(place.threshold[0]) and "excess over" not in result[null].hypothesis
        assert SIDES.get(null, 0) * place.estimate[0] * (-1 if shortfall else 1) >= 0
    if confounded:
        assert ("confounding" in text) == bool(rejected)


def test_an_ordinary_study_fits_in_45_lines(case):
    result = case[0]
    assert result.notes or len(str(result).splitlines()) <= 45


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


def test_harm_that_no_estimate_shows_is_not_located(harmful):
    stored = pickle.loads(pickle.dumps(harmful[0]))
    stored._record.followups._known["where nonnegative"] = "No subgroup shows it."
    text = " ".join(str(stored).split())
    assert "in some subgroup. The harm could not be located." in text and "clearest" not in text
