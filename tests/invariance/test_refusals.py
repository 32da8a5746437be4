"""Two things that cannot work together are refused, with the name of one of them."""

import pytest

import lgvi

from .cases import Case, motion
from .features import FEATURES, REFUSALS, RULES, STEPPINGS
from .systems import SYSTEMS
from .transformations import TRANSFORMATIONS


@pytest.mark.parametrize("pair", REFUSALS, ids=" with ".join)
def test_a_pair_is_refused_by_name(pair):
    def chosen(table, default):
        return next((name for name in pair if name in table), default)

    entries = chosen(SYSTEMS, "pair"), chosen(RULES, "verlet"), chosen(STEPPINGS, "fixed step")
    case = Case(*entries, tuple(name for name in pair if name in FEATURES))
    if name := chosen(TRANSFORMATIONS, None):
        case = TRANSFORMATIONS[name].apply(case, None)
    with pytest.raises((lgvi.InputError, TypeError), match=REFUSALS[pair]):
        motion(case)
