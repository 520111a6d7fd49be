"""Any text gives roles or a FormulaError, quickly. HTE_FUZZ=50000 tries that many texts."""

import os
import time

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import hte
from hte._input.formula import roles
from hte._input.formula.syntax import split

EXAMPLES = int(os.environ.get("HTE_FUZZ", 150))
COLUMNS = ["y", "w", "a", "b", "g", "c", "re.78", "my age", "C", "2nd", "a|b", "é"]
PIECES = [
    *COLUMNS, *"~|+-*/:^()[]{}`'\".,=<>%&#@!$?;\\ \n\t\x000129_²٣",
    "||", "**", "==", "I(", "C(", "Q(", "log(", "bs(", "np.", "df=", "%in%", "lambda", " for ",
    " in ", "`my age`", "_hte0_", "1e9", "0.5", " + ", " + a", "(a + b)",
]  # fmt: skip
TEXT = st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=12).map("".join)
ATOMS = st.sampled_from([*"abgc10.2", "'x'", "`my age`", "re.78", "()", "None", "[1]", "9" * 30])
NESTED = st.recursive(
    ATOMS,
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [f"{{}} {sign} {{}}" for sign in ["+", "-", "*", ":", "/", "**", "^", "%in%", ">"]]
            + ["({})", "-{}", "I({})", "C({})", "C({}, {})", "bs({}, {})", "{{{}}}", "[{}]", "{}.T"]
        ),
        inner,
        inner,
    ),
    max_leaves=6,
)
PLACES = ["{}", "y ~ w | {}", "y ~ w | {}", "{} ~ w", "y ~ {}", "y ~ w || {}", "y ~ w || c + {}"]
FORMULAS = st.builds(str.format, st.sampled_from(PLACES), TEXT | NESTED)
ENGINES = st.sampled_from(["formulaic", "patsy"])
pytestmark = pytest.mark.filterwarnings("ignore::SyntaxWarning", "ignore::DeprecationWarning")


@settings(max_examples=EXAMPLES)
@given(FORMULAS, ENGINES, st.none() | TEXT)
@example("y ~ w | " + "-" * 9_000 + "a", "formulaic", None)
@example("y ~ w | " + "a:" * 4_000 + "a", "patsy", None)
@example("y ~ w | I(" + "a+" * 4_000 + "a)", "formulaic", None)
@example("y ~ w | " + "(a+b+g)/" * 1_000 + "a", "formulaic", None)
@example("y ~ w | (a + b + g + c)**(40)", "formulaic", None)
@example("y ~ w | ((((a + b)**9)**9)**9)**999999999", "patsy", None)
def test_any_text_gives_roles_or_a_formula_error(formula, engine, by):
    start = time.process_time()
    try:
        found = roles.read_roles(formula, COLUMNS, {}, engine, by, {})
    except hte.FormulaError as error:
        assert "_hte" not in str(error) or "_hte" in formula + (by or "")
    else:
        assert {found.names.columns[key] for key in found.used} <= set(COLUMNS)
        assert split(str(found.parts), COLUMNS) == found.parts
    assert time.process_time() - start < 2


@settings(max_examples=EXAMPLES // 3)
@given(FORMULAS, ENGINES)
@example("y ~ w | C(a, a : a)", "patsy")
@example("I(" + "y + " * 2_000 + "y) ~ w", "patsy")
def test_any_text_gives_a_sample_or_our_error(read, frame, formula, engine):
    try:
        sample = read(formula, frame.assign(**{"my age": frame.a, "re.78": frame.s}), engine=engine)
    except hte.HTEError as error:
        assert "_hte" not in str(error) or "_hte" in formula
    else:
        assert sample.n == 400
