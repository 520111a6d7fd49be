"""result.targeting: honest folds, the estimates by their formulas, and what is said of them."""

import pickle
import pickletools
from dataclasses import replace
from unittest import mock

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hte
from hte import _limits
from hte._estimates import targeting
from hte._inference.study import Study
from hte._numerics import tuning

pytestmark = pytest.mark.filterwarnings("ignore::hte.HTEWarning")


def trial(n=1_000, noise=0.3):
    """The effect is 1 + x, so the groups' are near 0.25, 0.75, 1.25 and 1.75."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, n), "sex": rng.choice(["f", "m"], n)})
    data = data.assign(w=rng.integers(0, 2, n), c=np.arange(n) // 10, k=rng.uniform(1, 3, n))
    return data.assign(y=data.x + data.w * (1 + data.x) + noise * rng.normal(size=n))


def fitted(formula="y ~ w | x + sex", data=None, **options):
    data = trial() if data is None else data
    return hte.hte_test(formula, data, "average", progress=False, **options)


class Line:
    def fit(self, x, y, sample_weight):
        self.coefficients = np.polyfit(x[:, 0], y, 1, w=sample_weight**0.5)

    def predict(self, x):
        return np.polyval(self.coefficients, x[:, 0])


@pytest.fixture(scope="module")
def found():
    return fitted(better="higher").targeting(cost=1)


def assert_finds_the_line(found):
    """Treating those with x > 0 at a cost of 1 gains 1/4 over treating everyone or nobody."""
    np.testing.assert_allclose(found.groups["estimate"], [0.25, 0.75, 1.25, 1.75], atol=0.25)
    assert found.gain.estimate == pytest.approx(0.25, abs=0.07)
    assert found.pvalue < 1e-4


def test_the_table(found):
    assert_finds_the_line(found)
    assert list(found.groups) == [
        *["group", "nobs", "estimate", "std_error", "conf_low", "conf_high", "x"],
        "sex = m",
    ]
    assert found.groups["nobs"].tolist() == [250] * 4
    np.testing.assert_allclose(found.groups["x"], [-0.75, -0.25, 0.25, 0.75], atol=0.08)


def test_estimates_are_weighted_means_of_the_scores():
    result = fitted(data=trial(noise=3))
    with mock.patch.object(
        targeting, "_effects_and_gains", wraps=targeting._effects_and_gains
    ) as spy:
        found = result.targeting(cost=0.8)
    study, sets, _ = spy.call_args.args
    block = study.sample.whole
    scores = result.scores().to_numpy()[block.source]

    def literal(weights):
        """The groups' effects and the two gains, each with its variance."""
        net, everyone = scores - 0.8, weights[-1]
        means = [np.average(scores, weights=each) for each in weights[:4]]
        parts = [each * (scores - mean) / 250 for each, mean in zip(weights, means, strict=False)]
        for gains in (net * weights[4], -net * weights[5]):
            means.append(gains.sum() / everyone.sum())
            parts.append((gains - means[-1] * everyone) / everyone.sum())
        return means, np.sum(np.square(parts), axis=1)

    orders = [replace(sets, orders=[order])(block) for order in sets.orders]
    assert len(orders) == 24
    np.testing.assert_allclose(
        np.unique(orders[0][-1].round(9)), np.sqrt([0, 1, 2]) / 0.80474, 1e-5
    )
    np.testing.assert_allclose(np.mean(orders, axis=0)[-1], 1)
    means, fixed = literal(np.mean(orders, axis=0))
    variances = np.minimum(2 * fixed, np.mean([literal(each)[1] for each in orders], axis=0))
    table = pd.concat([found.groups, found.gains])
    np.testing.assert_allclose(table["estimate"], means)
    np.testing.assert_allclose(table["std_error"], np.sqrt(variances), rtol=0.05)
    assert found.difference.estimate == pytest.approx(means[3] - means[0])
    assert found.gain.conf_low == found.gains["conf_low"].min()


@pytest.mark.parametrize("learner", [None, Line()])
def test_a_fit_reads_no_score_of_the_rows_that_judge_it(learner):
    source = fitted("y ~ w | x + sex || c")._record.followups.source
    folds = targeting.Folds(Study(source.sample, source.options), learner)
    fold = targeting.assign_folds(folds.block, np.random.default_rng(0))
    assert pd.Series(fold).groupby(folds.block.cluster).nunique().max() == 1
    before, other = folds.predict(fold < 2), folds.predict(fold > 0)
    for block in (folds.block, folds._training.pilot):
        block.carried[targeting._LEARNERS, fold == 2] *= -5
        block.carried[targeting._OUTCOME, fold == 2] += 5
    folds._training.untreated[fold == 2] += 5
    np.testing.assert_array_equal(folds.predict(fold < 2), before)
    assert np.all(folds.predict(fold > 0)[fold == 0] != other[fold == 0])


def test_a_learner_that_memorises_its_rows_cannot_rank_a_constant_effect():
    class Nearest:
        def fit(self, x, y, sample_weight):
            self.x, self.y = x[:, 0], y

        def predict(self, x):
            return self.y[np.abs(x[:, :1] - self.x).argmin(axis=1)]

    found = fitted(data=trial().eval("y = y - w * x")).targeting(learner=Nearest())
    assert abs(found.difference.estimate) < 2 * found.difference.std_error


def test_ties_stay_together_whatever_the_rounding():
    class Rounded(Line):
        def predict(self, x):
            return super().predict(x) + 1e-13 * np.cos(np.arange(len(x)))

    data = trial().assign(high=lambda d: 1 * (d.x > -0.4))
    result = fitted("y ~ w | high", data)
    exact, rounded = (result.targeting(10, learner=each()).groups for each in (Line, Rounded))
    pd.testing.assert_frame_equal(exact, rounded)
    np.testing.assert_allclose(exact["estimate"][4:], result.subgroups()["estimate"].iloc[-1], 0.01)
    assert exact["nobs"].tolist() == [100] * 10


def test_predictions_that_are_all_tied_rank_nobody():
    flat = type("Flat", (Line,), {"predict": lambda self, x: np.ones(len(x))})()
    result = fitted()
    found = result.targeting(learner=flat)
    assert found.pvalue == 1 and found.difference == hte.Estimate(0, 0, 0, 0)
    np.testing.assert_allclose(found.groups["estimate"], result.ate.estimate)
    assert "do not show that ranking" in " ".join(str(found).split())


def test_a_group_with_no_treated_event_is_not_too_precise():
    rng, n = np.random.default_rng(0), 1_000
    c, w = rng.random(n) < 0.3, rng.random(n) < 0.25
    y = c & (rng.random(n) < 0.1 + 0.4 * w)
    lowest = fitted("y ~ w | c", {"y": y, "w": w, "c": c}).targeting().groups.iloc[0]
    assert lowest["c"] == 0 and lowest["estimate"] == pytest.approx(0)
    assert lowest["conf_high"] > 3 / np.sum(w & ~c)  # the rule of three


def test_far_dates_are_printed():
    data = trial(300)
    data["end"] = np.where(data.k > 2, *np.array(["9999-12-31", "2024-01-01"], "datetime64[s]"))
    found = fitted("y ~ w | x + end", data).targeting(learner=Line())
    assert found.groups["end"].dt.year.between(2024, 9999).all() and "end" in str(found)


def test_lower_mirrors_higher(found):
    lower = fitted(data=trial().eval("y = -y"), better="lower").targeting(cost=1)
    np.testing.assert_allclose(lower.groups["estimate"], -found.groups["estimate"][::-1], atol=0.2)
    assert lower.gain.estimate == pytest.approx(found.gain.estimate, abs=0.05)
    assert lower.curve["estimate"].max() == pytest.approx(0.25, abs=0.06)
    assert "predicted fall of more than 1" in str(lower)


@pytest.mark.parametrize(
    "tail, options",
    [
        (" || c", {"weights": "k"}),
        ("", {"strata": "c", "by": "x", "target": "treated"}),
        (" || c + I(c % 2)", {}),
    ],
)
def test_options(tail, options):
    assert_finds_the_line(fitted("y ~ w | x + sex" + tail, **options).targeting(cost=1))


def test_kept_gaps_and_a_censored_time():
    data = trial().assign(t=lambda d: d.y - d.x + 3, stop=np.linspace(0.1, 30, 1_000))
    data = data.assign(t=np.minimum(data.t, data.stop), died=data.t < data.stop)
    data["k"] = data.k.where(data.k < 2.5)
    found = fitted("Surv(t, died) ~ w | x + k", data, missing="keep", horizon=5.2).targeting(cost=1)
    assert_finds_the_line(found)
    np.testing.assert_allclose(found.groups["k missing"], 0.25, atol=0.12)


def test_a_panel():
    rng = np.random.default_rng(3)
    units = trial(600)[["x"]].assign(start=rng.choice([2, 3, 9], 600)).reset_index(names="id")
    data = units.merge(pd.DataFrame({"t": range(4)}), "cross").eval("w = 1 * (t >= start)")
    data["y"] = data.id % 7 + data.t + data.w * (1 + data.x) + 0.2 * rng.normal(size=2_400)
    found = fitted("y ~ w | x", data, panel=("id", "t")).targeting(cost=1)
    assert_finds_the_line(found)
    assert "parallel trends" in str(found)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_large_sample(monkeypatch, lazy):
    monkeypatch.setattr(_limits, "PILOT_ROWS", 500)
    monkeypatch.setattr(tuning, "TARGETING_ROWS", 1_500)
    data = dd.from_pandas(trial(3_000), 2) if lazy else trial(3_000)
    found = fitted(data=data).targeting(cost=1, learner=Line())
    assert_finds_the_line(found)
    assert found.groups["nobs"].sum() == pytest.approx(1_500 if lazy else 3_000, rel=0.1)
    assert ("drawn at random from the Dask input's 3,000" in str(found)) == lazy


def test_the_learner_is_copied():
    learner = Line()
    found = fitted().targeting(cost=1, learner=learner)
    assert_finds_the_line(found)
    assert not vars(learner) and "by Line" in str(found)


class Warm(Line):
    """Like a forest with warm_start: once fitted, it stays so."""

    def __init__(self, steps=()):
        self.steps = steps

    def get_params(self, deep):
        return {"steps": self.steps}

    def fit(self, x, y, sample_weight):
        assert not any(hasattr(each, "coefficients") for each in (self, *self.steps))
        super().fit(x, y, sample_weight)


def test_a_learner_that_comes_fitted_starts_afresh():
    learner, result = Warm([Warm()]), fitted()
    learner.coefficients = learner.steps[0].coefficients = [-1, 0]
    assert_finds_the_line(result.targeting(cost=1, learner=learner))
    learner.__sklearn_clone__ = lambda: Line()
    assert_finds_the_line(result.targeting(cost=1, learner=learner))
    learner.__sklearn_clone__ = lambda: learner
    with pytest.raises(hte.HTEError, match="stays as it was fitted"):
        result.targeting(learner=learner)


def test_the_verdict_follows_the_numbers(found):
    def said(each):
        return " ".join(str(each).split())

    assert "do not show" not in said(found) and "it beats both" in said(found)
    assert f"picks {found.share_treated:.0%} of the held-out rows" in said(found)
    flat = fitted("y ~ w | sex").targeting()
    assert flat.pvalue > 0.05 and "do not show that ranking" in said(flat)
    assert flat.share_treated == 1 and flat.gain == hte.Estimate(0, 0, 0, 0)
    assert "gains nothing over treating everyone" in said(flat)
    assert "Tied rows count" in said(flat) and "higher outcome was taken" in said(flat)


def test_a_rule_that_picks_only_controls_is_not_said_to_gain_nothing(found):
    gain = [-0.01, 0.1, -0.2, 0.19]
    numbers = {"share_treated": 0.0, "gain": gain, "gains": [gain, [1, 0.1, 0.8, 1.2]]}
    said = " ".join(str(replace(found, _found=found._found | numbers)).split())
    assert "picks none" in said and "not shown to beat both" in said and "nothing" not in said


def test_it_pickles_as_built_in_values_and_prints_in_every_format(found):
    stored = pickle.dumps(found)
    names = {arg for _, arg, _ in pickletools.genops(stored) if isinstance(arg, str)}
    assert not [name for name in names if name.startswith(("hte.", "numpy", "pandas"))]
    for format in ("text", "markdown", "latex", "html"):
        assert pickle.loads(stored).summary(format) == found.summary(format)
        assert f"{found.groups['estimate'][3]:.3f}" in found.summary(format)


def test_the_plot_draws_the_tables(found):
    groups, gain = found.plot().figure.axes
    np.testing.assert_allclose(
        groups.containers[0][0].get_ydata().astype(float), found.groups["estimate"]
    )
    np.testing.assert_allclose(gain.lines[1].get_ydata()[1:], found.curve["estimate"])
    assert found.plot("gain", groups) is groups
    plt.close("all")


@pytest.mark.parametrize(
    "options, message",
    [
        ({"groups": 1}, "groups must be"),
        ({"cost": "price"}, "cost must be one number"),
        ({"cost": np.nan}, "cost must be one number"),
        ({"learner": Line}, r"Write Line\(\)"),
        ({"learner": type("Sick", (Line,), {"fit": lambda *a, **k: int("")})()}, "fit.* failed"),
        ({"learner": "forest"}, "got a str"),
        ({"learner": type("Bare", (Line,), {"fit": lambda s, x, y: s})()}, "no sample_weight"),
        ({"learner": type("Odd", (Line,), {"predict": lambda s, x: x})()}, "one finite number"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(hte.HTEError, match=message):
        fitted().targeting(**options)


@pytest.mark.parametrize("formula, rows", [("y ~ w | x", 60), ("y ~ w | x || c", 90)])
def test_too_few_units(formula, rows):
    with pytest.raises(hte.DataError, match="too few .* for targeting"):
        fitted(formula, trial(rows)).targeting()
