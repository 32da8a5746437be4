"""Tests where `until` and limits stop a run, and times that are far from zero."""

import jax.numpy as jnp
import numpy as np
import pytest
from commands import lgvi_command, report_of
from small_models import Ball, G, Orbit
from systems import Oscillator

import lgvi

DROPPED = Ball().state([0, 0, 10], [0, 0, 0])


def test_until_may_be_boolean():
    run = lgvi.simulate(Ball(), DROPPED, step=0.01, duration=5, until=lambda t, q, v: q[2] < 0)
    assert (run.reason, run.t[-1]) == ("until", pytest.approx(np.sqrt(20 / G), abs=1e-9))


def test_a_boolean_limit_is_refused():
    class Floored(Ball):
        def limits(self, t, q, v):
            return {"floor": q[2] > 0}

    with pytest.raises(lgvi.InputError, match=r"floor.*signed"):
        lgvi.simulate(Floored(), DROPPED, step=0.01, duration=5)


def test_a_boolean_cast_to_a_number_gives_a_warning():
    with pytest.warns(lgvi.AccuracyWarning, match="signed number"):
        lgvi.simulate(
            Ball(), DROPPED, step=0.01, duration=5, until=lambda t, q, v: 1.0 * (q[2] < 0)
        )


def test_the_branch_cut_of_an_angle_is_not_a_root():
    start = Orbit().state([np.cos(2), np.sin(2)], [-np.sin(2), np.cos(2)])
    run = lgvi.simulate(
        Orbit(), start, step=1e-3, duration=10, until=lambda t, q, v: jnp.arctan2(q[1], q[0]) - 1
    )
    assert run.t[-1] == pytest.approx(2 * np.pi - 1, abs=1e-4)


def test_a_ball_started_on_the_floor_leaves_it():
    state, fall = Ball().state([0, 0, 1], [0, 0, 0]), np.sqrt(2 / G)
    for bounce in range(8):
        run = lgvi.simulate(Ball(), state, step=1e-3, duration=5, until=lambda t, q, v: q[2])
        assert run.t[-1] == pytest.approx(fall * (3 - 2 * 0.5**bounce), abs=1e-9)
        state = Ball().state(run.q[-1], -run.v[-1] / 2, t=run.t[-1])


@pytest.mark.parametrize("start", [8e8, 1.7e9, -8e8])
@pytest.mark.parametrize("span", [0.3, 0.7, 0.75])
def test_large_times_strictly_increase(start, span):
    state = Oscillator().state(1, 0, t=start)
    run = lgvi.simulate(Oscillator(), state, step=0.1, duration=(start + span) - start)
    assert np.diff(run.t).min() > 0.049
    assert run.t[-1] == start + span


def test_times_too_large_to_resolve_are_refused():
    with pytest.raises(lgvi.InputError, match="later origin"):
        lgvi.simulate(Oscillator(), Oscillator().state(1, 0, t=1e15), step=0.01, duration=1)


def test_a_stopped_run_says_why_it_cannot_resume(tmp_path):
    options = {"until": lambda t, q, v: q[2]}
    run = lgvi.simulate(Ball(), DROPPED, step=0.01, duration=5, **options)
    with pytest.warns(UserWarning, match="cannot go on: until stopped it at t = 1.4278"):
        lgvi.resume(run, Ball(), duration=10, **options)

    path = tmp_path / "run.nc"
    report_of("run", "tether-release", "--set", "parameters.length=20.01e3", "-o", path)
    err = lgvi_command("resume", path, "--duration", 1e5).err
    assert "no step was taken. The run cannot go on: the model's limit 'reel empty'" in err
