"""Tests runs that would go on without end: a stop that already holds, and events that chatter."""

import numpy as np
import pytest
from small_models import Ball, G
from systems import Oscillator

import lgvi
from lgvi._runs import sinks

THROWN = Ball().state([0, 0, 0], [0, 0, 20])


def below_the_ground(t, q, v):
    return q[2] <= 0


def test_a_phase_whose_until_holds_from_its_start_gets_a_warning():
    phases = [
        lgvi.Phase("rise", Ball(), step=0.01, until=lambda t, q, v: v[2]),
        lgvi.Phase("fall", Ball(), until=lambda t, q, v: q[2] < 50),
        lgvi.Phase("rest", Ball(), duration=1),
    ]
    with pytest.warns(lgvi.AccuracyWarning, match="'fall'.*until held from the start, at t = 2.03"):
        assert len(lgvi.simulate_phases(phases, THROWN, duration=10).warnings) == 1
    # With no bound the phase would not end, so the warning comes at once. Here it is an error.
    with pytest.raises(lgvi.SimulationError, match="until held from the start") as failure:
        lgvi.simulate_phases(phases, THROWN)
    assert failure.value.trajectory.t[-1] == pytest.approx(20 / G)


def test_a_truth_that_holds_only_at_the_first_instant_gets_none():
    run = lgvi.simulate(Ball(), THROWN, step=0.01, duration=10, until=below_the_ground)
    assert run.t[-1] == pytest.approx(40 / G)
    sunk = Ball().state([0, 0, -1], [0, 0, 0])
    with pytest.warns(lgvi.AccuracyWarning, match="until held from the start"):
        lgvi.simulate(Ball(), sunk, step=0.01, duration=1, until=below_the_ground)


@pytest.mark.slow
def test_a_stopping_event_that_holds_throughout_gets_a_warning():
    events = {"landed": lgvi.Event(below_the_ground, direction=1, stop=True)}
    options = {"step": 0.01, "duration": 10, "events": events}
    assert lgvi.simulate(Ball(), Ball().state([0, 0, -1], [0, 0, 20]), **options).reason == "landed"
    with pytest.warns(lgvi.AccuracyWarning, match="'landed' held from the start"):
        lgvi.simulate(Ball(), Ball().state([0, 0, -1], [0, 0, 0]), **options)


def test_events_that_fill_the_memory_end_the_run_and_are_named(monkeypatch):
    monkeypatch.setattr(sinks, "MAX_BYTES_IN_MEMORY", 2**22)
    model = Oscillator(stiffness=0)
    walls = {"walls": lgvi.Event(lambda t, q, v: q * q - 1e-12, then=lambda t, q, v: (q, -v))}
    with pytest.raises(lgvi.SimulationError, match="the event 'walls' has occurred") as failure:
        lgvi.simulate(model, model.state(0, 1), step=1, duration=1000, events=walls)
    hits = failure.value.trajectory.events["walls"].t
    np.testing.assert_allclose(hits, 1e-6 * (1 + 2 * np.arange(len(hits))), rtol=1e-6)
    assert len(hits) > 1000
