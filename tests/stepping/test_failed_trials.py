"""Tests that a part of a step that cannot be solved neither ends a run nor changes its motion."""

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import Load, rule_named
from systems import Oscillator

import lgvi

MODEL, START = Oscillator(stiffness=0), Oscillator().state(0, 1)
# The force has no value at the middle of a part of the step from 0.5 to about 0.55.
HOLE = Load(of=lambda t, q, v: jnp.where(abs(t - 0.525) < 0.01, jnp.nan, 2.0))


class Bounded(Oscillator):
    edge: float = 1.0

    def limits(self, t, q, v):
        return {"edge": self.edge - q}


def test_events_and_outputs_in_an_unsolvable_part_are_interpolated():
    events = {"mark": lgvi.Event(lambda t, q, v: q - (0.55 + 0.55**2))}
    options = {"step": 0.1, "duration": 1, "forces": [HOLE], "events": events}
    with pytest.warns(lgvi.AccuracyWarning, match="From t = 0.5, .* interpolated"):
        run = lgvi.simulate(MODEL, START, save_at=[0.3, 0.52, 0.551, 0.6, 1], **options)
    assert run.t.tolist() == [0.3, 0.52, 0.551, 0.6, 1]
    np.testing.assert_allclose([run.q, run.v], [run.t + run.t**2, 1 + 2 * run.t], rtol=1e-13)
    np.testing.assert_allclose([run.events["mark"].t, run.events["mark"].v], [[0.55], [2.1]])


@pytest.mark.slow
def test_a_tolerance_goes_on_past_an_output_that_cannot_be_solved():
    options = {"tolerance": 1e-6, "duration": 1, "forces": [HOLE]}
    plain = lgvi.simulate(MODEL, START, **options)
    times = np.linspace(0, 1, 101)
    with pytest.warns(lgvi.AccuracyWarning, match="interpolated"):
        run = lgvi.simulate(MODEL, START, save_at=times, **options)
    np.testing.assert_allclose(run.q, times + times**2, rtol=1e-13)
    assert run.q[-1] == plain.q[-1]


@pytest.mark.slow
def test_recording_the_reversals_of_a_stuck_block_leaves_its_motion():
    friction = Load(of=lambda t, q, v: -4.905 * jnp.tanh(v / 1e-6))
    options = {"step": 0.01, "duration": 0.7, "forces": [friction], "rule": rule_named("gauss-4")}
    with pytest.warns(lgvi.AccuracyWarning, match="too stiff|interpolated"):
        plain, recorded = (
            lgvi.simulate(MODEL, MODEL.state(0, 2), events=events, **options)
            for events in ({}, {"reversal": lgvi.Event(lambda t, q, v: v)})
        )
    np.testing.assert_array_equal([plain.q, plain.v], [recorded.q, recorded.v])


@pytest.mark.slow
def test_a_tolerance_takes_shorter_steps_up_to_a_stop_that_cannot_be_solved_in_one():
    options = {"tolerance": 1e-6, "duration": 1, "forces": [HOLE]}
    for end in np.linspace(0.56, 0.7, 29):
        model = Bounded(stiffness=0, edge=end + end**2)
        assert lgvi.simulate(model, START, **options).t[-1] == pytest.approx(end, abs=1e-12)
