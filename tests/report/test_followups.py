import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import hte
from hte import hte_test
from hte.datasets import simulate

KINDS = ["effect", "subgroups", "slopes", "distribution", "overlap", "null"]


def test_labels_describe_their_rows(nsw):
    nsw["re"] = np.log1p(nsw.earnings.to_numpy()[::-1])
    table = hte_test("earnings ~ treat | age + married + re", nsw).subgroups()
    assert list(table) == [
        "subgroup",
        "nobs",
        "estimate",
        "std_error",
        "conf_low",
        "conf_high",
        "pvalue_zero",
        "pvalue_average",
        "variable",
        "level",
        "n_treated",
        "n_control",
        "mean_treated",
        "mean_control",
        "pvalue_interaction",
    ]
    for label, nobs, treated in zip(table.subgroup, table.nobs, table.n_treated, strict=True):
        query = re.sub(r"(\w+) (\S+) to (\S+)", r"\2 <= \1 <= \3", label)
        for old, new in {"≤": "<=", "≥": ">=", " = ": " == ", "married": "married == 1"}.items():
            query = query.replace(old, new)
        assert len(nsw.query(query)) == nobs and nsw.query(query).treat.sum() == treated, label
    assert (table.n_treated + table.n_control).equals(table.nobs)
    rows = table.set_index("subgroup")[["variable", "level"]]
    assert rows.loc["not married"].tolist() == ["married", "0"]
    assert rows.loc["age ≥ 25 and married"].tolist() == ["age:married", "≥ 25, 1"]


def test_subgroups_of_a_factor_are_its_differences_in_means(frame):
    table = hte_test("y ~ w | g", frame, "average").subgroups().set_index("subgroup")
    for level, rows in frame.groupby("g"):
        treated, control = rows.y[rows.w == 1], rows.y[rows.w == 0]
        row = table.loc[f"g = {level}"]
        assert row.estimate == pytest.approx(treated.mean() - control.mean())
        assert row.std_error == pytest.approx(np.hypot(treated.sem(), control.sem()))
        # Three independent rows: Šidák's critical value.
        sidak = stats.norm.isf((1 - 0.95 ** (1 / 3)) / 2)
        assert (row.conf_high - row.estimate) / row.std_error == pytest.approx(sidak, rel=0.08)


@pytest.mark.parametrize("design", ["confounded", "clusters50"])
def test_joint_coverage_and_agreement_with_pvalues(design):
    """Enough to tell joint intervals from ordinary ones. studies/estimates.py measures them."""
    covered = []
    for seed in range(40):
        data = simulate(design, 500, seed)
        table = hte_test(data.attrs["formula"], data, "average", seed=seed).subgroups()
        excluded = (table.conf_low > 0) | (table.conf_high < 0)
        assert excluded.equals(table.pvalue_zero <= 0.05)
        covered.append(not excluded.any())
    assert np.mean(covered) >= 0.85


def test_drivers_name_the_planted_term_and_not_its_correlate():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, 1_000)) + rng.normal(size=1_000)
    data = {f"x{j}": column for j, column in enumerate(x)} | {"w": rng.random(1_000) < 0.5}
    data["y"] = x[0] + data["w"] * np.abs(x[3]) + rng.normal(size=1_000)
    table = hte_test("y ~ w | .", data, "average").drivers()
    assert list(table) == ["term", "statistic", "pvalue", "pvalue_adjusted"]
    assert table.term[table.pvalue_adjusted <= 0.01].tolist() == ["x3"]
    assert (table.pvalue_adjusted >= table.pvalue).all()


def test_a_factor_or_spline_is_one_driver(frame):
    table = hte_test("y ~ w | g + bs(a, df=4) + b", frame, by="g + bs(a, df=4)").drivers()
    assert table.term.tolist() == ["g", "bs(a, df=4)"] and table.pvalue.notna().all()


def test_without_covariates(frame):
    result = hte_test("y ~ w", frame)
    assert result.subgroups().subgroup.tolist() == ["everyone"]
    assert result.subgroups().estimate[0] == pytest.approx(result.ate.estimate)
    for call in (result.drivers, result.plot):
        with pytest.raises(hte.DataError, match="no covariate"):
            call()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method, tail", [("auto", " || c + e"), ("crump", "")])
def test_plots_render_in_the_users_names(frame, kind, method, tail):
    data = frame.rename(columns={"y": r"$\pay$", "w": "_w"})
    result = hte_test(r"`$\pay$` ~ _w | a + g" + tail, data, method=method)
    ax = plt.subplots()[1]
    assert result.plot(kind, ax=ax) is ax and ax.has_data() and ax.get_xlabel()
    ax.figure.canvas.draw()
    assert len(plt.get_fignums()) == 1


def test_the_effect_curve_tracks_the_truth_at_each_exposure():
    result = hte_test(
        "y ~ treat | x1 || cluster + exposure", simulate("interference", 6_000, beta0=1, beta1=1)
    )
    curves = [line for line in result.plot().lines if line.get_label().startswith("exposure")]
    assert len(curves) == 4
    for line in curves:
        x, effect = line.get_data()
        np.testing.assert_allclose(effect, x + float(line.get_label().split()[-1]), atol=0.06)


def test_the_distributions_are_the_empirical_ones_in_an_experiment(nsw):
    treated, control, gap = hte_test("earnings ~ treat", nsw).plot("distribution").lines[:3]
    for line, arm in ((treated, 1), (control, 0)):
        y, share = (values[:-1] for values in line.get_data())
        np.testing.assert_allclose(
            share, stats.ecdf(nsw.earnings[nsw.treat == arm]).cdf.evaluate(y)
        )
    np.testing.assert_allclose(
        gap.get_ydata(), treated.get_ydata() - control.get_ydata(), atol=1e-12
    )


def test_plot_errors(frame, monkeypatch):
    result = hte_test("y ~ w | a + g", frame)
    assert [t.get_text() for t in result.plot(x="g").get_xticklabels()] == [
        "north",
        "south",
        "west",
    ]
    with pytest.raises(hte.HTEError, match="x must be one of 'a', 'g'"):
        result.plot(x="b")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install"):
        result.plot()
