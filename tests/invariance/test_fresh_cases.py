"""Draws fresh cases for `LGVI_TEST_MINUTES`, or those of one `LGVI_TEST_SEED` again."""

import _thread
import contextlib
import os
import secrets
import threading
import time

import pytest

from .combinations import draw_combination
from .comparison import check

MINUTES, SEED = float(os.environ.get("LGVI_TEST_MINUTES", 0)), os.environ.get("LGVI_TEST_SEED")
CASES = 16  # for each combination and transformation
PATIENCE = 90  # seconds for a case, which takes a few to compile and a fraction of one to run


def fresh_seeds():
    end = time.monotonic() + 60 * MINUTES
    while time.monotonic() < end:
        yield secrets.randbits(32)


@contextlib.contextmanager
def patience():
    """End a run that crawls as Ctrl-C would, so that the next case gets its turn."""
    timer, start = threading.Timer(PATIENCE, _thread.interrupt_main), time.monotonic()
    timer.start()
    try:
        yield
    except KeyboardInterrupt:
        if time.monotonic() - start < PATIENCE:
            raise
        raise TimeoutError(f"It had not ended after {PATIENCE} s.") from None
    finally:
        timer.cancel()


@pytest.mark.skipif(not (MINUTES or SEED), reason="needs LGVI_TEST_MINUTES or LGVI_TEST_SEED")
@pytest.mark.timeout(0)
def test_fresh_cases(capsys):
    def report(*lines):
        with capsys.disabled():
            print(*lines, sep="\n", flush=True)

    failed = set()
    for seed in [int(SEED)] if SEED else fresh_seeds():
        combination = draw_combination(seed)
        report(f"\nLGVI_TEST_SEED={seed} ({combination})")
        for name in combination.transformations:
            if failures := check(combination, name, CASES, patience):
                failed.add(seed)
                report(*failures)
    assert not failed, f"These values of LGVI_TEST_SEED fail: {sorted(failed)}"
