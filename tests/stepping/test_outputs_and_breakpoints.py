"""Tests output times, the breakpoints on which steps must end, and resuming with both."""

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import Ball, G, Load, Orbit, bounce, rule_named
from systems import Oscillator, RigidBody, StringPendulum, assert_identical, flat

import lgvi
from lgvi._plugins.registry import entries

PENDULUM = RigidBody(center_of_mass=[0, 0, 1])
SWINGING = PENDULUM.initial_state(angular_velocity=[0.5, -0.5, 0.4])
STEP_OPTIONS = {
    "fixed": {"step": 0.02},
    "auto": {"step": "auto"},
    "tolerance": {"tolerance": 1e-5},
}
# Each of the other rules has the code of one of these, with other numbers.
QUICK = ("verlet", "midpoint", "trapezoidal", "verlet-8", "lobatto-6")
FREE = Oscillator(stiffness=0)


class Burn(lgvi.Force):
    """A short pulse in two halves, of which one is open at its end and one at its start."""

    breakpoints = (2.3, 2.4)

    def __call__(self, model, t, q, v):
        return 0.5 * ((t >= 2.3) & (t < 2.4)) + 0.5 * ((t > 2.3) & (t <= 2.4))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x.name, marks=() if x.name in QUICK else pytest.mark.slow)
        for x in entries("rule")
        if x.name != "published"
    ],
)
def test_a_burn_shorter_than_a_step_is_exact(name):
    options = {"step": 1, "duration": 5, "forces": [Burn()], "rule": rule_named(name)}
    run = lgvi.simulate(FREE, FREE.state(0, 0), **options)
    assert run.t.tolist() == [0, 1, 2, 2.3, 2.4, 3, 4, 5]
    np.testing.assert_allclose(
        [run.p[-1], run.q[-1], run.work[-1]], [0.1, 0.265, 0.005], rtol=1e-12
    )


def test_the_burn_is_missed_without_its_breakpoints_and_found_with_any_steps():
    push = Load(of=lambda t, q, v: Burn()(None, t, q, v))
    options = {"duration": 5, "forces": [push]}
    assert lgvi.simulate(FREE, FREE.state(0, 0), step=1, **options).p[-1] == 0
    for t, stepping in [
        (0, {"step": 0.1}),
        (2.3, {"step": 1}),
        (5, {"step": -1}),
        (0, {"tolerance": 1e-9}),
    ]:
        sign = np.sign(stepping.get("step", 1))
        times = [-7, 2.3, 2.4, 70][:: int(sign)]
        run = lgvi.simulate(FREE, FREE.state(0, 0, t), breakpoints=times, **stepping, **options)
        assert (
            run.p[-1] == pytest.approx(0.1 * sign, abs=1e-13) and abs(np.diff(run.t)).min() > 1e-4
        )


def test_a_potential_that_jumps_in_time_does_work():
    class Switched(Oscillator):
        breakpoints: tuple = tuple(np.arange(1, 100) / 7)

        def potential_energy(self, t, q):
            return q * jnp.floor(7 * t)

    run = lgvi.simulate(Switched(), Switched().state(0, 0), step=0.5, duration=10, save_every=4)
    np.testing.assert_array_equal(run.t, range(0, 11, 2))
    assert run.p[-1] == pytest.approx(-sum(range(70)) / 7, abs=1e-10)
    np.testing.assert_allclose(run.energy, run.work, atol=1e-7)


def test_a_commanded_reel_declares_its_breakpoints():
    model = StringPendulum(reel="commanded", reel_profile=[[0, 1], [0.25, 0.9], [2, 0.8]])
    assert model.breakpoints.tolist() == [0, 0.25, 2] and not len(StringPendulum().breakpoints)


@pytest.mark.parametrize("stepping", STEP_OPTIONS)
def test_output_never_changes_the_motion(stepping):
    plain = lgvi.simulate(PENDULUM, SWINGING, duration=3.01, **STEP_OPTIONS[stepping])
    times = np.union1d(plain.t, np.random.default_rng(0).uniform(0, 3, 1500))
    run = lgvi.simulate(PENDULUM, SWINGING, duration=3.01, save_at=times, **STEP_OPTIONS[stepping])
    np.testing.assert_array_equal(run.t, times)
    shared = np.isin(times, plain.t)
    np.testing.assert_array_equal(flat((run.q[shared], run.v[shared])), flat((plain.q, plain.v)))
    assert (
        abs(run.q.mT @ run.q - np.eye(3)).max() < 1e-13 and np.ptp(run.momentum["vertical"]) < 1e-13
    )
    few = lgvi.simulate(
        PENDULUM, SWINGING, duration=3.01, save_at=times[5:99:9], **STEP_OPTIONS[stepping]
    )
    np.testing.assert_array_equal(few.q, run.q[5:99:9])
    assert few.steps == plain.steps
    np.testing.assert_array_equal(flat(few.final), flat(plain.final))


@pytest.mark.slow
def test_output_does_not_change_a_large_model_that_reuses_its_jacobian():
    class Unlimited(StringPendulum):
        def limits(self, t, q, v):
            return {}

    model, options = Unlimited(reel="free", elements=9), {"step": 1e-4, "duration": 0.1}
    plain = lgvi.simulate(model, model.initial_state(), **options)
    run = lgvi.simulate(model, model.initial_state(), save_at=np.linspace(0, 0.1, 78), **options)
    np.testing.assert_array_equal(flat(run.final), flat(plain.final))


@pytest.mark.parametrize(("name", "order"), [("verlet", 2), ("gauss-6", 6)])
def test_output_has_the_order_of_the_rule(name, order):
    times, model = np.linspace(0.013, 2, 40), Oscillator()

    def error(step):
        options = {"step": step, "duration": 2, "rule": rule_named(name), "save_at": times}
        return abs(lgvi.simulate(model, model.state(1, 0), **options).q - np.cos(times)).max()

    assert np.log2(error(0.2) / error(0.1)) == pytest.approx(order, abs=0.2)


def test_the_last_state_follows_a_stop():
    options = {"step": 0.07, "duration": 1, "until": lambda t, q, v: q[2]}
    run = lgvi.simulate(
        Ball(), Ball().state([0, 0, 1], [0, 0, 0]), save_at=[0.1, 0.45, 0.9], **options
    )
    np.testing.assert_allclose(run.t, [0.1, 0.45, np.sqrt(2 / G)], atol=1e-14)


@pytest.mark.parametrize("start", [0.0, 8e8])
@pytest.mark.parametrize("duration", [0.0, 0.3, 0.7, 0.7 + 1e-11])
def test_the_end_is_saved_once_whatever_round_off_does(start, duration):
    times = np.unique(np.linspace(start, start + duration, 8))
    run = lgvi.simulate(FREE, FREE.state(0, 1, start), step=0.1, duration=duration, save_at=times)
    np.testing.assert_array_equal(run.t, times)
    np.testing.assert_allclose(run.q, times - start, atol=1e-10 + 1e-14 * start)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"save_at": [0.5, 0.2]}, "must rise, but 0.5 is followed by 0.2"),
        ({"save_at": [0.5, 0.5]}, "leave out repeats"),
        ({"save_at": [0.5, 1.5]}, "1.5, which is outside the run, from 0 to 1"),
        ({"save_at": [-0.1]}, "outside the run"),
        ({"save_at": []}, "save_at is empty"),
        ({"save_at": [[0.1, 0.2]]}, "list of times"),
        ({"breakpoints": [0.5, 0.2]}, "times in breakpoints must rise"),
        ({"breakpoints": [np.nan]}, "breakpoints must be finite"),
    ],
)
def test_bad_times_are_refused(options, message):
    with pytest.raises(lgvi.InputError, match=message):
        lgvi.simulate(FREE, FREE.state(0, 1), step=0.1, duration=1, **options)


def by_distance(t, q, v):
    return 0.02 * (q @ q) ** 0.75


@pytest.mark.parametrize(
    "stepping", [{"step": 0.004}, {"step": by_distance}, {"step": "auto"}, {"tolerance": 1e-5}]
)
def test_a_run_resumes_from_its_file_bitwise(stepping, tmp_path):
    kick = lgvi.Event(lambda t, q, v: q[1], direction=1, then=lambda t, q, v: (q, 0.99 * v))
    code = {"events": {"kick": kick, "x/0": lgvi.Event(lambda t, q, v: q[0])}}
    code |= {"rule": rule_named("verlet-4")}
    options, start = (
        {"breakpoints": [1.0, 7.5, 9.01], **code, **stepping},
        Orbit().initial_state(0.5),
    )
    code |= stepping if callable(stepping.get("step")) else {}
    for times in (None, np.linspace(0.1, 14, 300)):
        whole = lgvi.simulate(Orbit(), start, duration=14, save_at=times, **options)
        for pause in (0.0, 7.5, whole.events["kick"].t[0] + 1e-4):
            part = None if times is None else times[times <= pause]
            if part is None or len(part):
                run = lgvi.simulate(Orbit(), start, duration=pause, save_at=part, **options)
                run.save(path := tmp_path / "part.nc", overwrite=True)
                assert_identical(saved := lgvi.load(path), run)
                again = lgvi.resume(saved, Orbit(), duration=14, save_at=times, **code)
                assert_identical(again, whole)


def test_resume_takes_a_new_step_or_tolerance():
    model = Oscillator()
    run = lgvi.simulate(model, model.state(1, 0), step=0.01, duration=1, save_every=10)
    run = lgvi.resume(run, model, step=0.025, duration=2)
    np.testing.assert_allclose(run.t, [*np.arange(10) / 10, 1, 1.25, 1.5, 1.75, 2])
    run = lgvi.resume(lgvi.resume(run, model, tolerance=1e-7, duration=3), model, duration=4)
    assert 1000 < run.steps < 10_000 and run.t[-1] == 4 and np.diff(run.t).min() > 0
    run = lgvi.resume(run, model, step=0.01, duration=5)
    assert np.diff(run.t)[-3] == pytest.approx(0.1) and run.t[-1] == 5
    np.testing.assert_allclose(run.q, np.cos(run.t), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": None}, "step was a function.*Pass it again"),
        ({"step": -0.1}, "turn the run round"),
        ({"events": None}, r"events was \['bounce'\]"),
        ({"duration": 0.2}, "already covered"),
        ({"save_at": [0.25, 1]}, "0.25, which the run has passed"),
    ],
)
def test_what_cannot_be_resumed_is_refused(options, message):
    same = {"step": lambda t, q, v: 0.1, "events": {"bounce": bounce(0.9)}, "duration": 1}
    run = lgvi.simulate(Ball(), Ball().state([0, 0, 1], [0, 0, 0]), **same)
    with pytest.raises(lgvi.InputError, match=message):
        lgvi.resume(run, Ball(), **same | options)


def test_a_run_resumed_on_a_new_breakpoint_sees_the_side_ahead():
    options = {"forces": [Load(of=lambda t, q, v: 1.0 * (t > 2))]}
    run = lgvi.simulate(FREE, FREE.state(0, 0), step=1, duration=2, **options)
    run = lgvi.resume(run, FREE, duration=3, breakpoints=[2], **options)
    assert run.p[-1] == pytest.approx(1, abs=1e-13)
