"""A run loses no time at a late origin, and has no threshold in absolute seconds."""

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import Load
from systems import Oscillator

import lgvi

FREE, LATE = Oscillator(stiffness=0), 1.7e9
PUSH = [Load(of=lambda t, q, v: 1.0)]


@pytest.mark.parametrize("stepping", [{"step": 1e-4}, {"step": -1e-4}, {"tolerance": 1e-9}])
@pytest.mark.parametrize("offset", [0, 0.4])
def test_no_time_is_lost_at_breakpoints(stepping, offset):
    sign = np.sign(stepping.get("step", 1))
    times = LATE + sign * 1e-4 * (np.arange(1, 10_001) - offset)
    run = lgvi.simulate(FREE, FREE.state(0, 1, LATE), duration=1, breakpoints=times, **stepping)
    assert run.q[-1] == pytest.approx(sign, abs=1e-11) and np.isin(times, run.t).all()
    assert (sign * np.diff(run.t)).min() > 1e-5


def test_outputs_a_few_doubles_apart_are_each_at_their_own_time():
    elapsed, start = 1e-6 * np.arange(1001), FREE.state(0, 0, LATE)
    run = lgvi.simulate(FREE, start, step=1e-6, duration=1e-3, save_at=LATE + elapsed, forces=PUSH)
    np.testing.assert_array_equal(run.t, LATE + elapsed)
    np.testing.assert_allclose(run.v, elapsed, rtol=1e-12)


def test_a_pulse_of_microseconds_is_kept_at_a_late_time():
    on, off = LATE + 0.25, LATE + 0.25 + 2.0**-18
    pulse = Load(of=lambda t, q, v: 1.0 * ((t >= on) & (t <= off)))
    options = {"step": 0.1, "duration": 1, "breakpoints": [on, off], "forces": [pulse]}
    assert lgvi.simulate(FREE, FREE.state(0, 0, LATE), **options).p[-1] == pytest.approx(2.0**-18)


@pytest.mark.parametrize("stepping", [{"tolerance": 1e-6}, {"step": "auto"}])
def test_steps_that_adapt_may_be_shorter_than_the_time_resolves(stepping):
    model = Oscillator(stiffness=1e12)
    early, late = (
        lgvi.simulate(model, model.state(1, 0, t), duration=1e-5, **stepping) for t in (0, LATE)
    )
    np.testing.assert_allclose(late.q, early.q, atol=1e-12)
    assert late.q[-1] == pytest.approx(np.cos(10), abs=0.02)


class Electron(Oscillator):
    mass: float = 9.109e-31
    force_size: float = 1.602e-10

    def potential_energy(self, t, q):
        return -self.force_size * q


@pytest.mark.parametrize("stepping", [{"tolerance": 1e-8}, {"step": "auto"}])
@pytest.mark.parametrize("duration", [2e-13, 1])
def test_a_root_after_femtoseconds_is_not_taken_for_the_start(stepping, duration):
    options = {"duration": duration, "until": lambda t, q, v: q - 1e-6, **stepping}
    run = lgvi.simulate(Electron(), Electron().state(0, 0), **options)
    assert run.t[-1] == pytest.approx(np.sqrt(2e-6 * 9.109e-31 / 1.602e-10), rel=1e-4, abs=0)
    run = lgvi.simulate(free := Electron(force_size=0), free.state(0, 1e7), **options)
    assert run.t[-1] == pytest.approx(1e-13, rel=1e-4, abs=0)


@pytest.mark.parametrize("unit", [1, 1e-4, 1e-12])
def test_a_first_step_does_not_alias_with_a_fast_force(unit):
    class Shaken(Oscillator):
        def potential_energy(self, t, q):
            return -q * self.stiffness * jnp.sin(2 * np.pi * t * self.stiffness)

    model = Shaken(stiffness=1 / unit)
    run = lgvi.simulate(model, model.state(0, 0), tolerance=1e-6, duration=4 * unit)
    assert run.q[-1] / unit == pytest.approx(4 / (2 * np.pi), rel=1e-4)
