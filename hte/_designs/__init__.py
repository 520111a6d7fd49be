"""Designs: the steps that turn a study into ordinary two-arm samples.

The core never learns of them. What the summary must say of one goes in `About.design`.
"""

from collections.abc import Iterator
from typing import Any

from hte._designs import censoring, panel
from hte._designs.call import Call, Case
from hte._formula.roles import Roles
from hte._sample.encode import Table, prepare


def cases(data: Any, roles: Roles, call: Call) -> Iterator[Case]:
    """The study's two-arm samples, one at a time."""
    censoring.check_call(data, [roles], call.horizon)
    if roles.panel:
        yield panel.case(data, Table(data, [roles], call.missing).frames[0], call)
        return
    # Steps on the frame: each gives new data, roles and settings.
    sample = prepare(data, roles, call.treated, call.control, call.missing)
    # Steps on the encoded sample: each gives a new one.
    if "event" in roles.single:
        sample = censoring.uncensored(sample, call.horizon)
    yield Case("", sample, call.options)
