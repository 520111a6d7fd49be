"""Small arms, thin subgroups and poor overlap: four rules, and the studies that broke them."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import hte

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")

SEEDS, ROWS = st.integers(0, 999), st.sampled_from([30, 60, 120])
ENDS = ["estimate", "conf_low", "conf_high"]


def average(formula, data, **options):
    return hte.hte_test(formula, data, "average", n_boot=19, progress=False, **options)


def unless_refused(formula, data, **options):
    try:
        return average(formula, data, **options)
    except hte.DataError:
        assume(False)


def small_study(seed, rows, confounding=0.0):
    """A factor with rare levels, a skewed covariate, and an outcome of each kind."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.lognormal(size=rows), "c": np.arange(rows) // 2})
    data["g"] = rng.choice(list("abcd"), rows, p=[0.5, 0.3, 0.13, 0.07])
    data["w"] = 1 * (rng.random(rows) < expit(confounding * np.log(data.x)))
    data["y"], data["s"] = data.x * rng.exponential(size=rows), rng.uniform(0.5, 2, rows)
    data["event"] = 1 * (rng.random(rows) < expit(2 * np.log(data.x) + 2 * data.w - 1))
    end = rng.uniform(1, 6, rows)
    return data.assign(time=np.minimum(data.y, end), died=data.y <= end)


def from_counts(cells):
    """Each cell is a level, an arm, its events and its rows."""
    rows = [(g, w, int(i < events)) for g, w, events, n in cells for i in range(n)]
    return pd.DataFrame(rows, columns=["g", "w", "y"])


def warning_codes(result):
    return [note.code for note in result._record.context.warnings]


@given(SEEDS, ROWS, st.sampled_from([{}, {"weights": "s"}, {"target": "treated"}]))
def test_every_level_has_a_row_and_the_interaction_covers_those_with_both_arms(seed, rows, options):
    data = small_study(seed, rows)
    counts = pd.crosstab(data.g, data.w)
    both = counts.min(axis=1) > 0
    table = unless_refused("y ~ w | g", data, **options).subgroups("g", False).set_index("level")
    assert table[["n_control", "n_treated"]].to_numpy().tolist() == counts.to_numpy().tolist()
    assert table.estimate.notna().tolist() == both.tolist()
    assert table.conf_low[counts.min(axis=1) >= 3].notna().all()
    # A huge effect in the smallest such level alone must be seen.
    data["y"] += 1e3 * data.w * (data.g == counts[both].sum(axis=1).idxmin())
    table = unless_refused("y ~ w | g", data, **options).subgroups("g")
    assert both.sum() < 2 or table.pvalue_interaction[0] < 0.01


@given(SEEDS, ROWS, st.sampled_from(["event", "y", "Surv(time, died)"]), st.booleans())
def test_nothing_lies_outside_what_the_outcome_allows(seed, rows, outcome, clustered):
    data, censored = small_study(seed, rows, confounding=2), outcome.startswith("Surv")
    formula = f"{outcome} ~ w | x + g" + " || c" * (clustered and not censored)
    result = unless_refused(formula, data, **{"horizon": 1.5} if censored else {})
    low, high = (0, 1.5) if censored else (data[outcome].min(), data[outcome].max())
    table, curve = result.subgroups(), result._record.followups.get("effect along x")
    arms = [getattr(arm, end) for arm in (result.mean_treated, result.mean_control) for end in ENDS]
    means = np.concatenate([arms, table.mean_treated, table.mean_control])
    effects = [getattr(result.ate, end) for end in ENDS] + curve["low"] + curve["high"]
    effects = np.append(effects, table[ENDS])
    assert low <= np.nanmin(means) and np.nanmax(means) <= high
    assert np.nanmax(np.abs(effects)) <= high - low
    np.testing.assert_allclose(table.mean_treated - table.mean_control, table.estimate, atol=1e-9)


@given(SEEDS, st.integers(4, 30), st.booleans(), st.booleans())
def test_an_arm_that_is_constant_or_fitted_exactly_keeps_its_uncertainty(seed, n, flat, clustered):
    """By the rule of three, n rows cannot place a share more closely than about 2 / n."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": np.arange(900 + n) % 2, "w": 1 * (np.arange(900 + n) < n)})
    data["y"] = np.where(data.w, flat | data.x, rng.random(len(data)) < 0.2 + 0.4 * data.x)
    result = unless_refused("y ~ w | x" + " || c" * clustered, data.assign(c=data.index // 2))
    for found in (result.ate, result.mean_treated, *result.subgroups(joint=False).itertuples()):
        assert not found.conf_high - found.conf_low < 2 / n


@given(SEEDS, st.sampled_from([60, 120]))
def test_when_a_few_rows_carry_the_answer_that_comes_first_and_the_remedy_works(seed, rows):
    data = small_study(seed, rows)
    data["y"] = np.random.default_rng(seed).normal(size=rows)
    data.loc[0, ["x", "w"]] = 40 * rows, 1  # the controls' line is carried far to reach this row
    result, better = (average("y ~ w | x", data, target=each) for each in ("all", "overlap"))
    assert warning_codes(result)[0] == "few rows" and 'target="overlap"' in result.notes[0]
    regression = np.ptp(smf.ols("y ~ w + x", data).fit(cov_type="HC2").conf_int().loc["w"])
    assert better.ate.conf_high - better.ate.conf_low < 1.5 * regression


def test_two_groups_alone_get_welchs_interval_but_for_skewness():
    y = np.concatenate([stats.norm.ppf(np.arange(1, n + 1) / (n + 1)) * n**0.3 for n in (7, 20)])
    w = np.arange(27) < 7
    ate = average("y ~ w", {"y": y, "w": w}).ate
    welch = stats.ttest_ind(y[w], y[~w], equal_var=False).confidence_interval()
    assert (ate.conf_low, ate.conf_high) == pytest.approx(welch)


def test_a_level_whose_outcomes_are_all_alike_is_in_the_interaction_test():
    """The streptomycin trial's counts."""
    cells = [("good", 0, 8, 8), ("good", 1, 8, 8), ("fair", 0, 9, 20), ("fair", 1, 14, 17)]
    result = average("y ~ w | g", from_counts([*cells, ("poor", 0, 0, 24), ("poor", 1, 16, 30)]))
    good = result.subgroups(joint=False).set_index("level").loc["good"]
    assert good.pvalue_interaction < 0.05
    assert good.conf_high == pytest.approx(0.324, abs=0.05)  # Newcombe's limit
    assert result.subgroups(scale="ratio").pvalue_interaction.isna().all()


def test_a_pair_that_lacks_a_cell_has_no_interaction_pvalue(frame):
    frame["rare"] = frame.index < 24
    found = average("y ~ w | rare + e + b", frame).subgroups().groupby("variable")
    lacking = found.pvalue_interaction.first().isna()
    assert set(lacking.index[lacking]) == {"rare:e", "rare:b"}


def test_a_number_with_three_values_has_three_rows():
    data = {"dose": np.repeat([0.5, 1, 2], 20), "w": np.arange(60) % 2, "y": np.sin(np.arange(60))}
    assert average("y ~ w | dose", data).subgroups().level.tolist() == ["0.5", "1", "2"]


def test_a_common_outcome_in_a_small_arm_is_not_called_rare():
    result = average("y ~ w", from_counts([("", 0, 720, 1_800), ("", 1, 3, 9)]))
    assert "in only 3.6 rows of the smaller arm" in " ".join(result.notes)


def test_a_quiet_subgroup_beside_a_severe_patient_has_a_ratio():
    rng = np.random.default_rng(0)
    base, w = np.round(rng.lognormal(3, 0.75, 60)) + 4, np.arange(60) % 2
    rate, at = base / 4 * rng.gamma(3, 1 / 3, 60) * 0.75**w, np.repeat(np.arange(60), 4)
    base[1], rate[1] = 151, 75
    data = {"id": at, "base": base[at], "w": w[at], "y": rng.poisson(rate[at])}
    assert average("y ~ w | base || id", data).subgroups(scale="ratio").estimate.notna().all()


def test_a_small_experiment_is_not_told_of_poor_overlap():
    results = (average("y ~ w | x + s + I(g == 'b')", small_study(seed, 40)) for seed in range(30))
    assert sum("poor overlap" in warning_codes(each) for each in results) <= 1


def test_a_polynomial_is_not_carried_where_one_arm_has_no_rows():
    """As in Rotterdam's tumour bank, where nobody without a positive node was treated."""
    rng, n = np.random.default_rng(0), 3_000
    nodes = rng.geometric(0.2, n) * (rng.random(n) < 0.5)
    w = (nodes > 0) & (rng.random(n) < 0.25)
    result = average("y ~ w | nodes", {"nodes": nodes, "w": w, "y": w + rng.normal(size=n)})
    assert 0.6 < result.ate.conf_low < 1 < result.ate.conf_high < 1.4
    assert "poor overlap" in warning_codes(result)


def test_one_unlikely_row_does_not_carry_its_arm():
    rng, n = np.random.default_rng(0), 400
    x, y = rng.normal(size=(2, n))
    w = rng.random(n) < expit(3 * x)
    w[x.argmin()], y[x.argmin()] = True, 1
    scores = average("y ~ w | x", {"x": x, "w": w, "y": y}).scores()
    assert scores.abs().max() < 4 * np.sqrt(w.sum()) / w.mean()


def test_a_few_gaps_hardly_move_a_cluster_trial():
    rng, c = np.random.default_rng(0), np.repeat(np.arange(30), 30)
    data = pd.DataFrame({k: rng.normal(size=30)[c] for k in "abk"}).assign(c=c, w=c % 2)
    data["u"], data["y"] = rng.normal(size=900), rng.normal(size=900) + rng.normal(size=30)[c] / 2
    gaps = data.assign(**{k: data[k].mask(rng.random(900) < 0.02) for k in "abk"})
    whole, kept = (average("y ~ w | u + a + b + k || c", d, missing="keep") for d in (data, gaps))
    assert kept.ate.std_error == pytest.approx(whole.ate.std_error, rel=0.15)


def test_two_groups_interaction_is_their_slopes_pvalue_within_strata_too():
    rng, site = np.random.default_rng(1), np.repeat(np.arange(12), 100)
    data = pd.DataFrame({"site": site, "w": np.arange(1_200) % 2, "urban": 1 * (site < 6)})
    data["y"] = data.w * (site % 6 + 0.2 * data.urban) + rng.normal(size=1_200)
    result = average("y ~ w | urban", data, strata="site")
    slope = result.slopes().pvalue[0]
    assert result.subgroups().pvalue_interaction[0] == pytest.approx(slope, rel=0.05)


def harmed_at_low_x(n):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "w": np.arange(n) % 2})
    return data.assign(y=rng.normal(size=n) + data.w * np.where(data.x < -0.5, -0.8, 0.6))


@pytest.mark.parametrize("values", [[50], [-99999], [50, 45]])
def test_a_wild_outcome_that_can_hide_harm_elsewhere_is_named_first(values):
    data = harmed_at_low_x(1_000)
    rows = data.query("w == 1 and x > 0.5").index[: len(values)]
    data.loc[rows, "y"] = values
    (note,) = average("y ~ w | x", data).notes
    assert note.startswith("A few rows carry") and " and ".join(map(str, values)) in note
    squares = smf.ols("y ~ x", data[data.w == 1]).fit().resid ** 2
    share = 100 * squares[rows].sum() / squares.sum()
    assert int(re.search(r"(\d+)% of", note)[1]) == pytest.approx(share, abs=4)
    without = hte.hte_test("y ~ w | x", data.drop(rows), "nonnegative", n_boot=99)
    assert without["nonnegative"].reject and not without.notes


def test_a_wild_outcome_is_found_in_any_partition():
    dd = pytest.importorskip("dask.dataframe")
    data = harmed_at_low_x(45_000)
    data.loc[44_001, "y"] = 400
    notes = average("y ~ w | x", data).notes
    assert "extreme value 400," in notes[0]
    assert average("y ~ w | x", dd.from_pandas(data, npartitions=3)).notes == notes


def test_neither_a_rare_event_nor_a_large_outcome_that_is_predicted_is_called_wild():
    data = harmed_at_low_x(1_000)
    data.loc[:1, "x"] = 100
    for outcome in (data.y + data.x - data.w * np.where(data.x < -0.5, -0.8, 0.6), data.index < 2):
        notes = average("y ~ w | x", data.assign(y=outcome)).notes
        assert not any("y has the extreme" in note for note in notes)


def poorly_matched(seed):
    rng = np.random.default_rng(seed)
    units = pd.DataFrame({"id": range(120), "x": rng.normal(size=120)})
    units["g"] = rng.random(120) < expit(2.5 * units.x)
    data = units.merge(pd.DataFrame({"year": range(4)}), how="cross")
    return data.assign(w=data.g & (data.year >= 2), y=rng.normal(size=len(data)))


@pytest.mark.parametrize("panel", [False, True])
def test_the_remedy_for_an_effect_on_the_treated_narrows_its_interval(panel):
    ratios = []
    for data in map(poorly_matched, range(6)):
        options = {"panel": ("id", "year")} if panel else {"target": "treated"}
        data = data if panel else data[data.year == 3]
        first = average("y ~ w | x", data, **options)
        if advice := re.match(r'A few rows.*?Pass (\w+)="?([\w.]+)', "".join(first.notes)):
            options[advice[1]] = float(advice[2]) if panel else advice[2]
            second = average("y ~ w | x", data, **options)
            widths = [each.ate.conf_high - each.ate.conf_low for each in (first, second)]
            ratios.append(widths[1] / widths[0])
    assert len(ratios) >= 3 and np.median(ratios) < 0.75


def test_a_panel_is_not_told_to_pass_the_trim_that_it_has():
    notes = average("y ~ w | x", poorly_matched(0), panel=("id", "year"), trim=0.1).notes
    assert "A few rows" in notes[0] and "Pass trim=0.1" not in " ".join(notes)


def test_a_gap_in_survival_is_at_most_a_hundred_points():
    data = pd.DataFrame({"w": np.arange(10) % 2, "time": [1, 9, 2, 9, 3, 9, 4, 9, 9, 5]})
    result = average("Surv(time, died) ~ w", data.assign(died=data.time < 9), horizon=8)
    assert re.search(r"60.0 points \(95% interval \S+ to 100.0\)", " ".join(str(result).split()))


def test_the_groups_named_for_a_varying_effect_are_not_the_smallest():
    rng, sizes = np.random.default_rng(0), [8, *[400] * 8, 8]
    g = np.repeat(list("abcdefghij"), sizes)
    w, effects = np.arange(len(g)) % 2, np.repeat([-1, *[0, 0.8] * 4, 2], sizes)
    data = {"g": g, "w": w, "y": w * effects + rng.normal(size=len(g))}
    answer = hte.hte_test("y ~ w | g", data, "constant", n_boot=99)._document().answer[0]
    named = re.findall(r"for g = (\w)\b", " ".join(answer.split()))
    assert len(named) == 2 and not {"a", "j"} & set(named)
