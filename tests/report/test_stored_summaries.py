"""The printed words are pinned here, once a design, so that other tests can assert on fields."""

import pytest
from report import printouts


@pytest.mark.parametrize("name", printouts.DESIGNS)
def test_a_design_prints_its_stored_summary(name):
    stored = printouts.path(name).read_text("utf-8")
    assert printouts.printed(name) == stored, "if that is meant, run python studies/summaries.py"
