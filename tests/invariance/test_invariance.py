"""The motion stays the same under each transformation."""

import os
import secrets
import time

import pytest

from .combinations import combine, covering_combinations, draw_combination
from .comparison import check
from .features import FEATURES, RULES, STEPPINGS
from .systems import SYSTEMS
from .transformations import TRANSFORMATIONS

MINUTES = float(os.environ.get("LGVI_TEST_MINUTES", 0))
SEED = os.environ.get("LGVI_TEST_SEED")

# These are listed, so that the default run stays quick and stays the same as the tables grow. The
# slow run is chosen to cover what they leave, so a new entry of a table is always in it.
LISTED = [
    "projectile, verlet, tolerance, recorded event, until",
    "oscillator, verlet, fixed step, held force, pulse, resume, advance, stepper, added jumps",
    "pair, verlet-4, backwards, held force, pulse, timed event, jump, phases, added breakpoints",
    "pair, verlet, step function, breakpoints, stopping event, added event, added output times",
    "top, midpoint, fixed step, force, pulse, rollout",
    "dumbbell, trapezoidal, backwards, save_at, until, resume, ensemble",
    "crane, midpoint, auto, breakpoints, recorded event",
    "towed, verlet, fixed step, force, jump",
    "charge, gauss-4, tolerance backwards, pulse, save_at, timed event, phases",
    "bead, lobatto-4, fixed step, breakpoints",
    "tether, verlet, fixed step",
]
QUICK = [combine(seed, names.split(", ")) for seed, names in enumerate(LISTED)]
SLOW = covering_combinations(QUICK, budget=450)
QUICK_CASES, CASES = 4, 8  # for each combination and transformation


def each_transformation(combinations, cases, *marks):
    for combination in combinations:
        for name in combination.transformations:
            yield pytest.param(combination, name, cases, id=f"{combination}: {name}", marks=marks)


@pytest.mark.parametrize(
    ("combination", "name", "cases"),
    [*each_transformation([draw_combination(int(SEED))], CASES)]
    if SEED
    else [
        *each_transformation(QUICK, QUICK_CASES),
        *each_transformation(SLOW, CASES, pytest.mark.slow),
    ],
)
def test_the_motion_stays_the_same(combination, name, cases):
    failures = check(combination, name, cases)
    assert not failures, "\n".join(failures)


@pytest.mark.skipif(not MINUTES, reason="LGVI_TEST_MINUTES says for how long to draw fresh cases")
@pytest.mark.timeout(0)
def test_fresh_cases(capsys):
    end, failed = time.monotonic() + 60 * MINUTES, []
    while time.monotonic() < end:
        combination = draw_combination(secrets.randbits(32))
        failures = [
            x for name in combination.transformations for x in check(combination, name, CASES)
        ]
        failed += [combination.seed] * bool(failures)
        with capsys.disabled():
            print(f"\nLGVI_TEST_SEED={combination}", *failures or ["passes"], sep="\n", flush=True)
    assert not failed, f"Set LGVI_TEST_SEED to one of {failed} to see it fail again."


def test_every_entry_of_the_tables_is_drawn():
    drawn = {name for combination in QUICK + SLOW for name in combination.coverage()}
    assert {*SYSTEMS, *RULES, *STEPPINGS, *FEATURES, *TRANSFORMATIONS} <= drawn
