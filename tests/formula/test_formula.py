import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hte
from hte import hte_test

ENGINES = pytest.mark.parametrize("engine", ["formulaic", "patsy"])


@ENGINES
@pytest.mark.parametrize(
    "written, plain",
    [
        ("y ~ w\n | a +\n b", "y ~ w | a + b"),
        ("y ~ w | 1", "y ~ w"),
        ("y ~ C(w) | 0 + a", "y ~ w | a"),
        ("I(y + 0 * b) ~ w | `a` + Q('b')", "y ~ w | a + b"),
        ("y ~ w | center(a) + standardize(b)", "y ~ w | a + b"),
        ("y ~ w | {a + 1}", "y ~ w | a"),
        ("y ~ w | C(g, Treatment('south')) + a", "y ~ w | g + a"),
        ("y ~ w | C(g, Sum) * b", "y ~ w | b + g + g:b"),
        ("y ~ w | . - s - e || c", "y ~ w | a + b + g || c"),
        ("y ~ w | a || C(c) + C(e)", "y ~ w | a || c + e"),
    ],
)
def test_equivalent_spellings(frame, same, engine, written, plain):
    same(hte_test(written, frame, engine=engine), hte_test(plain, frame))


@ENGINES
def test_bars_inside_brackets_are_python(frame, same, engine):
    made = frame.assign(either=(frame.a > 40) | (frame.b > 0))
    same(
        hte_test("y ~ w | I((a > 40) | (b > 0))", frame, engine=engine),
        hte_test("y ~ w | either", made),
    )


def test_logic_and_sums_on_dummies(frame, same):
    data = frame.assign(p=frame.a > 40, q=frame.b > 0)
    made = data.assign(total=1 * data.p + data.q, only=data.p & ~data.q)
    same(hte_test("y ~ w | I(p + q)", data), hte_test("y ~ w | total", made))
    same(hte_test("y ~ w | I(p & ~q)", data), hte_test("y ~ w | only", made))
    same(hte_test("y ~ w | I(p & ~q) + I(p + q)", data), hte_test("y ~ w | only + total", made))


@ENGINES
def test_splines_have_their_columns(frame, engine):
    assert hte_test("y ~ w | bs(a, df=5)", frame, "constant", method="crump", engine=engine).df == 5


def test_patsy_tensor_product(frame):
    formula = "y ~ w | te(cr(a, df=3), cr(b, df=3), constraints='center')"
    assert hte_test(formula, frame, "constant", method="crump", engine="patsy").df == 8
    assert 0 < hte_test(formula, frame, "dominance", engine="patsy").pvalue <= 1


@ENGINES
@pytest.mark.parametrize(
    "name", ["my age", "re.78", "âge", "a|b", "a~b", "C", "I", "class", "log", "2nd", "it's"]
)
def test_odd_names_work_in_every_role(frame, same, engine, name):
    template = "{y} ~ {w} | {a} + I({b}**2) + C({g}) || {c} + {e}"
    plain = {key: key for key in "ywabgce"}
    options = {"null": ["zero", "nonnegative"], "n_boot": 99, "engine": engine}
    expected = hte_test(template.format(**plain), frame, weights="s", **options)
    for role in "ywbgces":
        data = frame.rename(columns={role: name})
        formula = template.format(**plain | {role: f"`{name}`"})
        result = hte_test(formula, data, weights=name if role == "s" else "s", **options)
        same(result, expected)
        assert name in " ".join(str(result).split())


def test_dotted_names_need_no_backticks(frame, same):
    data = frame.rename(columns={"y": "re.78", "a": "age.now"})
    same(hte_test("re.78 ~ w | log(age.now)", data), hte_test("y ~ w | log(a)", frame))


@ENGINES
def test_callers_scope(frame, same, engine):
    def halve(x):
        return x / 2

    cut, a, C, log = 40, "a local", 3, math.log  # noqa: F841
    same(
        hte_test("y ~ w | halve(b) + I(a > cut) + C(g) + log(s)", frame, engine=engine),
        hte_test("y ~ w | b + I(a > 40) + g + np.log(s)", frame),
    )
    with pytest.raises(hte.FormulaError, match="no column 'cut'"):
        hte_test("y ~ w | cut", frame, engine=engine)


def test_vectors_outside_the_data_are_refused(frame):
    series, array = frame.b, frame.b.to_numpy()  # noqa: F841
    for name in ("series", "array"):
        with pytest.raises(hte.FormulaError, match=f"'{name}'.*column"):
            hte_test(f"y ~ w | I(a * {name})", frame)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y ~ w + a", r"'y ~ w \| a'"),
        ("y ~ w * a | b", r"'y ~ w \| a \+ b'"),
        ("y - b ~ w | a", r"I\(y - b\) ~ w \| a"),
        ("y ~ w | a | c", r"'y ~ w \| a \|\| c'"),
        ("y ~ w | a + w", r"treatment 'w'.*'y ~ w \| a'"),
        ("y ~ w | a + w:b", r"treatment 'w'.*'y ~ w \| a'"),
        ("y ~ w | log(y) + a", r"outcome 'y'.*'y ~ w \| a'"),
        ("y ~ w | a || c + e + g", "third"),
        ("y ~ w || c | a", "after the covariates"),
        ("y ~ w |", "empty"),
        ("y w", "exactly one ~"),
        ("y ~ y", "both the outcome and the treatment"),
        ("y ~ w | I(a", r"closing \)"),
        ("y ~ w | `a", "never closed"),
        ("y ~ w | a b", "Cannot read"),
        ("y ~ w | lgo(a)", "no function called 'lgo'.*'log'"),
        ("y ~ w | log(g)", r"Cannot compute log\(g\)"),
        ("y ~ w | I(a.mean())", "one value a row"),
        ("y ~ w | A", "no column 'A'. Did you mean 'a'"),
        ("y ~ w | " + "a + " * 3000 + "b", "characters"),
        ("y ~ w | " + "I(" * 30 + "a" + ")" * 30, "nests"),
        ("y ~ w | (a + b + s + e)**40", "limit"),
        ("y ~ w | " + "*".join(f"I(a + {k})" for k in range(25)), "limit"),
        ("y ~ w | bs(a, df=100000000)", "limit"),
        ("y ~ w | C(a):C(c)", "limit"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes_show_the_remedy(frame, formula, message):
    with pytest.raises(hte.FormulaError, match=message):
        hte_test(formula, frame)


@pytest.mark.parametrize(
    "stored, message", [("a ", "stray space"), ("\ufeffa", "utf-8-sig"), ("A", "mean 'A'")]
)
def test_near_names(frame, stored, message):
    with pytest.raises(hte.FormulaError, match=message):
        hte_test("y ~ w | a", frame.rename(columns={"a": stored}))


def test_a_change_score_may_be_adjusted_for_its_baseline(frame):
    change, level = (hte_test(f"{y} ~ w | b", frame, "average") for y in ("I(y - b)", "y"))
    assert change.ate.estimate == pytest.approx(level.ate.estimate)


@pytest.mark.parametrize("ids", [np.arange(400), [f"person {k}" for k in range(400)]])
def test_an_id_caught_by_the_dot(frame, ids):
    data = frame.assign(person=ids)
    with pytest.raises(hte.HTEError, match="'person'.*id"):
        hte_test("y ~ w | .", data)
    assert hte_test("y ~ w | . - person", data, "zero").nobs == 400


@pytest.mark.filterwarnings("ignore::hte.HTEWarning", "ignore::SyntaxWarning")
@given(st.lists(st.sampled_from([*"ab g+*:|()`.-1/^'[],{}", "I(", "C(", "**"]), max_size=8))
def test_any_text_gives_a_result_or_our_error(frame, pieces):
    try:
        result = hte_test("y ~ w | " + "".join(pieces), frame, "average")
    except hte.HTEError as error:
        assert "_hte" not in str(error)
    else:
        assert 0 < result.pvalue <= 1
