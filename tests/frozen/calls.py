"""The calls behind table.json, and what is stored of each. studies/freeze.py remakes the table."""

import json
import math
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import hte
from hte.datasets import load, simulate

TABLE = Path(__file__).with_name("table.json")
MEANS = ["average", "zero", "constant", "nonnegative", "nonpositive"]
EVERY = [*MEANS, "dominance", "reverse-dominance", "equal"]
OVERALL = [null for null in EVERY if null != "constant"]
ATE = ["estimate", "std_error", "conf_low", "conf_high"]
SUBGROUPS = ["subgroup", "nobs", *ATE, "pvalue_zero", "pvalue_average"]
DRIVERS = ["term", "statistic", "pvalue", "pvalue_adjusted"]


def survey(n, clusters=40):
    """A skewed, mildly confounded study with a column for every role."""
    rng = np.random.default_rng(n)
    c = rng.integers(0, clusters, n)
    a, b, u = rng.integers(18, 60, n), rng.normal(size=n), rng.lognormal(size=n)
    p = 0.25 + (a - 18) / 100
    z = rng.random(n) < p
    w = np.where(rng.random(n) < 0.75, z, rng.random(n) < 0.4)
    level, trait = rng.normal(size=(2, clusters))[:, c]
    effect = (3 + 2 * b) / np.sqrt(n)
    y = a / 20 + np.sin(2 * b) + level / 3 + w * effect + rng.lognormal(0, 0.6, n) * (1 + u / 4)
    columns = {"y": y, "w": 1 * w, "z": 1 * z, "a": a, "b": b, "u": u, "c": c, "p": p}
    return pd.DataFrame(columns).assign(
        g=rng.choice(["north", "south", "west"], n, p=[0.6, 0.3, 0.1]),
        d=rng.integers(0, 2, n),
        m=trait + 0.3 * rng.normal(size=n),
        e=c % 3,
        share=c / clusters,
        s=rng.uniform(0.5, 2, n),
        arm=c % 2,
    )


def wide(n, columns):
    rng = np.random.default_rng(columns)
    x, w = rng.normal(size=(columns, n)), 1 * (rng.random(n) < 0.5)
    y = x[0] * x[1] + x[2] + w * 0.15 * x[0] + rng.normal(size=n)
    return pd.DataFrame({"y": y, "w": w} | {f"x{j}": each for j, each in enumerate(x)})


def tangled(n):
    """Treatment and outcome both depend on a product and a step."""
    rng = np.random.default_rng(n)
    x = rng.normal(size=(12, n))
    common = x[0] * x[1] + 2 * (x[2] > 0.5) * (x[3] > 0)
    w = 1 * (rng.logistic(size=n) < common / 2)
    y = common / 2 + x[4] + rng.normal(size=n)
    return pd.DataFrame({"y": y, "w": w} | {f"x{j}": each for j, each in enumerate(x)})


def curved(n):
    """After Kang and Schafer (2007): twisted versions of what outcome and treatment follow."""
    rng = np.random.default_rng(n)
    z = rng.normal(size=(4, n))
    x = {"a": np.exp(z[0] / 2), "b": z[1] / (1 + np.exp(z[0])), "c": (z[0] * z[2] / 25 + 0.6) ** 3}
    x["d"] = (z[1] + z[3] + 20) ** 2
    y, w = 20 * z.sum(axis=0) + rng.normal(size=n), 1 * (rng.logistic(size=n) < z[0])
    return pd.DataFrame({"y": y, "w": w} | x)


def gappy(n):
    data = survey(n)
    return data.assign(b=data.b.where(data.u < 2))


def holdout(n):
    """Few buyers, a long tail and a small control arm."""
    rng = np.random.default_rng(n)
    y = (rng.random(n) < 0.1) * rng.lognormal(0, 1.5, n)
    return pd.DataFrame({"y": y, "w": 1 * (rng.random(n) < 0.9), "x": rng.normal(size=n)})


def followed(n):
    """Times to an event, censored sooner where b is high."""
    data, rng = survey(n), np.random.default_rng(0)
    event, end = rng.exponential(data.y - data.y.min()), rng.exponential(8 * np.exp(-data.b))
    return data.assign(time=np.minimum(event, end), event=event <= end)


def staggered(units):
    data = survey(units).merge(pd.DataFrame({"year": range(5)}), how="cross")
    w, noise = (
        1 * (data.z * data.year > 1 + data.e),
        np.random.default_rng(0).normal(size=len(data)),
    )
    return data.assign(unit=data.index // 5, w=w, y=data.y + data.year * data.b / 4 + w + noise)


def sections(n):
    data = survey(n, 24).assign(year=np.arange(n) % 5)
    w = 1 * (data.c % 2 * data.year > 1 + data.c // 12)
    return data.assign(w=w, y=data.y + data.year * data.b / 4 + w)


def banded(n):
    """Treatment and outcome are both raised in a band of a, above a step of b."""
    rng = np.random.default_rng(n)
    a, b, c = rng.random((3, n))
    inside = (np.abs(a - 0.42) < 0.15) * (b > 0.45)
    y, w = inside + rng.normal(size=n), rng.random(n) < 0.3 + 0.45 * inside
    return pd.DataFrame({"y": y, "w": w, "a": a, "b": b, "c": c})


def partitioned(n):
    import dask.dataframe as dd

    return dd.from_pandas(survey(n), npartitions=3)


def call(formula, data, null="all", then="", **options):
    """`data` is a function and its arguments; `then` names the follow-ups to store."""
    return formula, data, null, then.split(), {"n_boot": 199, "progress": False} | options


NSW, SMALL, PILOT, PAST = (load, "nsw"), (survey, 600), (survey, 20_000), (survey, 20_001)
EARNINGS, TWO = "earnings ~ treat | age + educ", "y ~ treat | x1 + x2"
MIXED, PLAIN = "y ~ w | a + b + g", "y ~ w | a + b"
SPILL, NETWORK = "y ~ treat | x1 || cluster + exposure", (simulate, "interference", 600)
BOTH, ALL = "subgroups drivers", "subgroups drivers curves estimates"

CALLS = {
    "nsw": call(EARNINGS, NSW, EVERY, ALL, n_boot=999),
    "nsw, every covariate": call("earnings ~ treat | .", NSW, EVERY, BOTH),
    "nsw, no covariates": call("earnings ~ treat", NSW, OVERALL, "subgroups"),
    "nsw, binary outcome": call("I(earnings > 0) ~ treat | age + married", NSW, EVERY, BOTH),
    "nsw, order 2": call(EARNINGS, NSW, EVERY[5:], order=2),
    "nsw, order 3": call(EARNINGS, NSW, EVERY[5:], order=3),
    "nsw, seed and level": call(EARNINGS, NSW, "all", "subgroups", seed=7, alpha=0.1, n_boot=1_200),
    "nsw, arms swapped": call(EARNINGS, NSW, treated=0, control=1),
    "nsw, 150 rows": call("y ~ treat | age + educ", (simulate, "nsw-small"), EVERY, ALL),
    "nsw, 70 rows": call("y ~ treat | age", (simulate, "nsw-small", 70), EVERY, "subgroups"),
    "401k": call("nettfa ~ e401k | inc + age + fsize + marr", (load, "401k"), "all", "drivers"),
    "401k, instrument": call("nettfa ~ p401k | inc + age", (load, "401k"), instrument="e401k"),
    "insurance": call("takeup ~ default | age || village", (load, "insurance"), missing="drop"),
    "confounded": call(TWO, (simulate, "confounded"), EVERY, "subgroups"),
    "unbalanced": call(TWO + " + x3", (simulate, "unbalanced"), EVERY, ALL),
    "unbalanced, by 1": call(TWO, (simulate, "unbalanced"), OVERALL, by="1"),
    "rare": call(TWO, (simulate, "rare"), EVERY, "subgroups"),
    "hold-out": call("y ~ w | x", (holdout, 2_000), EVERY, "subgroups"),
    "hold-out, no covariates": call("y ~ w", (holdout, 1_000), OVERALL),
    "product and step": call("y ~ w | .", (tangled, 1_500), MEANS),
    "7 covariates": call("y ~ w | .", (wide, 1_200, 7), "all", "subgroups"),
    "11 covariates": call("y ~ w | .", (wide, 3_000, 11), MEANS),
    "22 covariates": call("y ~ w | .", (wide, 800, 22), MEANS),
    "factor": call(MIXED, SMALL, EVERY, ALL),
    "splines": call("y ~ w | bs(a, df=4) + b * d + log(u)", SMALL, "all", "drivers"),
    "patsy": call("y ~ w | cr(a, df=3) + C(g)", SMALL, engine="patsy"),
    "level in one arm": call("y ~ I(w * (a > 20)) | b + C(a > 20)", SMALL, "all", "subgroups"),
    "weights": call(MIXED, SMALL, EVERY, ALL, weights="s"),
    "by": call(MIXED, SMALL, EVERY, BOTH, by="b"),
    "by, treated": call(MIXED, SMALL, EVERY, "subgroups", by="a + g", target="treated"),
    "treated": call(PLAIN, SMALL, EVERY, "subgroups curves estimates", target="treated"),
    "known propensity": call(PLAIN, (survey, 500), EVERY, propensity=0.43),
    "propensity column": call("y ~ z | a + b", SMALL, EVERY, "subgroups", propensity="p"),
    "trim": call("y ~ z | a + b", SMALL, trim=0.35),
    "instrument": call(PLAIN, SMALL, EVERY, ALL, instrument="z"),
    "instrument, 100 rows": call(PLAIN, (survey, 100), "average", "subgroups", instrument="z"),
    "instrument, by": call(PLAIN, SMALL, EVERY, BOTH, instrument="z", by="b"),
    "instrument, no covariates": call("y ~ w", SMALL, OVERALL, instrument="z"),
    "clusters": call(MIXED + " || c", SMALL, EVERY, ALL),
    "clusters, assigned": call("y ~ arm | b + m || c", (survey, 900, 30), EVERY, BOTH),
    "clusters, by 1": call(PLAIN + " || c", SMALL, OVERALL, by="1"),
    "20 clusters": call(TWO + " || cluster", (simulate, "clusters20"), EVERY, BOTH),
    "400 clusters": call(PLAIN + " || c", (survey, 2_400, 400), "all", "subgroups"),
    "exposure": call(PLAIN + " || c + e", (survey, 1_500, 60), [*EVERY, "exposure"], ALL),
    "exposure, numeric": call("y ~ w | b || c + share", (survey, 1_500, 60), "all", ALL),
    "exposure, alone": call("y ~ w || c + share", (survey, 1_500, 30)),
    "exposure, by": call(PLAIN + " || c + e", (survey, 1_500, 60), by="b"),
    "every option": call(
        MIXED + " || c + e",
        (survey, 1_500, 60),
        "all",
        BOTH,
        by="a + b",
        instrument="z",
        weights="s",
        propensity="p",
        target="treated",
        trim=0.3,
    ),
    "strata, large": call(PLAIN, SMALL, EVERY, BOTH, strata="g"),
    "strata, small": call(PLAIN, (survey, 600, 80), EVERY, "subgroups", strata="c", weights="s"),
    "strata, clusters inside": call("y ~ arm | b || c", (survey, 900, 60), strata="e"),
    "strata, moved by covariates": call("y ~ z | a + b", (survey, 3_000), strata="g"),
    "missing kept": call(PLAIN, (gappy, 600), EVERY, BOTH, missing="keep"),
    "spillover": call(PLAIN + " || c + e", (survey, 1_500, 60), "spillover"),
    "spillover, numeric": call("y ~ w | b || c + share", (survey, 1_500, 60), "spillover"),
    "proportional": call(EARNINGS, NSW, "proportional"),
    "proportional, by": call(EARNINGS, NSW, "proportional", by="age"),
    "curved confounding": call("y ~ w | .", (curved, 1_000), MEANS),
    "a band": call("y ~ w | .", (banded, 2_000), "average"),
    "censored": call("Surv(time, event) ~ w | a + b", (followed, 600), "all", "subgroups"),
    "panel": call(PLAIN, (staggered, 300), MEANS, "subgroups", panel=("unit", "year")),
    "cross-sections": call(
        PLAIN, (sections, 2_000), MEANS, "subgroups", cross_sections=("c", "year")
    ),
    "dose": call("y ~ Dose(u) | a + b", SMALL, MEANS, "subgroups"),
    "cut-off": call("y ~ I(b > 0) | a + d", (survey, 3_000), MEANS, "subgroups", running="b"),
    "60 covariates": call("y ~ w | .", (wide, 1_000, 60), "constant"),
    "series 1": call(MIXED, SMALL, method=hte.Series(1)),
    "series 2, clusters": call(PLAIN + " || c + e", SMALL, method=hte.Series(2), weights="s"),
    "series 5": call(PLAIN, SMALL, method=hte.Series(5)),
    "series 3, by": call(MIXED, SMALL, method=hte.Series(3), by="b"),
    "scan": call(MIXED, SMALL, method="scan"),
    "scan, tuned": call(PLAIN, SMALL, method=hte.Scan(3, 5)),
    "scan, exposure": call("y ~ w | b || c + e", (survey, 1_500, 60), method="scan"),
    "scan, by": call(PLAIN, SMALL, "constant", method="scan", by="b", instrument="z"),
    "crump": call(EARNINGS, NSW, "all", "subgroups estimates", method="crump"),
    "crump, top-down": call(MIXED, SMALL, method=hte.Crump(2, "top-down", "HC3")),
    "crump, bottom-up": call(MIXED, SMALL, method=hte.Crump(1, "bottom-up", "HC2"), weights="s"),
    "crump, clusters": call(MIXED + " || c", SMALL, method=hte.Crump(vcov="HC1")),
    "crump, HC1": call(EARNINGS, NSW, method=hte.Crump(vcov="HC1"), trim=0.38),
    "hsu": call(PLAIN, SMALL, method="hsu"),
    "hsu, ipw": call(PLAIN, SMALL, method=hte.Hsu(4, 1, "ipw", "cvm"), by="b", order=2),
    "hsu, instrument": call(PLAIN, SMALL, "nonnegative", method="hsu", instrument="z"),
    "lee-whang": call("earnings ~ treat | age", NSW, method="lee-whang"),
    "lee-whang, tuned": call(
        PLAIN, SMALL, "nonnegative", method=hte.LeeWhang(weight="inverse-se", contact_set=True)
    ),
    "maier": call(EARNINGS, NSW, method="maier"),
    "maier, pooled": call(PLAIN, SMALL, method=hte.Maier("ipw", "pooled"), target="treated"),
    "maier, order 2": call(PLAIN, SMALL, "dominance", method="maier", order=2),
    "owusu": call(SPILL, NETWORK, method="owusu"),
    "owusu, bootstrap": call(SPILL, NETWORK, method=hte.Owusu(inference="bootstrap")),
    "20,000 rows": call(PLAIN, PILOT, "all", "subgroups"),
    "20,001 rows": call(PLAIN, PAST, EVERY, ALL),
    "20,001 rows, options": call(
        MIXED + " || c + e", PAST, instrument="z", weights="s", by="b", target="treated"
    ),
    "20,001 rows, factor": call(MIXED, PAST, ["average", "constant"]),
    "20,001 rows, four covariates": call(MIXED + " + u", PAST, ["average", "constant"]),
    "20,001 rows, crump": call(MIXED, PAST, method="crump"),
    "50,000 rows": call("y ~ z | b + u", (survey, 50_000), "all", "drivers"),
    "30,000 rows, clusters": call("y ~ z | a || c", (survey, 30_000, 3_000), "all", "subgroups"),
    "dask, small": call(MIXED, (partitioned, 600), "all", "subgroups"),
    "dask": call("y ~ z | a + b", (partitioned, 24_000), "all", "subgroups estimates"),
    "dask, crump": call(PLAIN + " || c", (partitioned, 24_000), method="crump"),
}


@cache
def _data(make, *arguments):
    return make(*arguments)


def _plain(value):
    """As JSON holds it, to eleven digits."""
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return float(f"{value:.11g}") if math.isfinite(value) else str(value)
    return value


def compute(label):
    """One call's lines of the table."""
    formula, data, null, then, options = CALLS[label]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hte.HTEWarning)
        result = hte.hte_test(formula, _data(*data), null, **options)
    lines = {"nobs": result.nobs, "ate": [getattr(result.ate, name) for name in ATE]}
    for test in result:
        details = {key: value for key, value in test.details.items() if key != "reason"}
        lines[test.null] = {"statistic": test.statistic, "df": test.df, "p": test.pvalue} | details
    for table, columns in (("subgroups", SUBGROUPS), ("drivers", DRIVERS)):
        if table in then:
            found = getattr(result, table)()
            lines |= {f"{table}: {name}": found[name].tolist() for name in columns}
    if "estimates" in then:
        for member in ("mean_treated", "mean_control", "ratio", "spread"):
            found = getattr(result, member)
            lines[member] = found and [getattr(found, name) for name in ATE]
        tables = {"slopes": result.slopes(), "slopes alone": result.slopes(alone=True)}
        tables["own subgroups"] = result.subgroups(result.subgroups()["variable"][0])
        tables["ordinary subgroups"] = result.subgroups(joint=False).head(3)
        tables |= {"spillovers": result.spillovers()} if "exposure" in result else {}
        lines |= {name: table.to_dict("list") for name, table in tables.items()}
        lines["scores"] = [] if data[0] is partitioned else result.scores().head(3).tolist()
    if "curves" in then:
        for key, curve in result.__getstate__()["_followups"].items():
            if key.startswith("where") and isinstance(curve, dict):
                lines[key] = curve
            if key.startswith(("effect along", "distribution")) and isinstance(curve, dict):
                lines[key] = [curve[name][::7] for name in ("estimate", "low")]
    return _plain(lines)


def read():
    return json.loads(TABLE.read_text(encoding="utf-8"))


def write(table):
    """A line for each test and each column, so that a diff shows what moved."""

    def entry(label):
        lines = (
            f'  "{key}": {json.dumps(v, ensure_ascii=False)}' for key, v in table[label].items()
        )
        return f'"{label}": {{\n' + ",\n".join(lines) + "\n}"

    TABLE.write_text("{\n" + ",\n".join(map(entry, table)) + "\n}\n", encoding="utf-8")


def differences(stored, found, path=""):
    """Each place where two entries differ by more than 1e-8 relative, with both values."""
    if isinstance(stored, dict) and isinstance(found, dict):
        for key in stored | found:
            yield from differences(stored.get(key), found.get(key), f"{path}/{key}")
    elif isinstance(stored, list) and isinstance(found, list) and len(stored) == len(found):
        for place, pair in enumerate(zip(stored, found, strict=True)):
            yield from differences(*pair, f"{path}/{place}")
    elif isinstance(stored, float) and isinstance(found, float):
        if not math.isclose(stored, found, rel_tol=1e-8, abs_tol=1e-12):
            yield path, stored, found
    elif stored != found:
        yield path, stored, found
