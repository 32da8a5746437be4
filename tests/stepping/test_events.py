"""Tests the location of events, and events that record, stop a run, or make the state jump."""

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import Ball, G, Orbit, bounce, rule_named
from systems import Oscillator, RigidBody, flat

import lgvi

FALL = np.sqrt(2 / G)
DROPPED = Ball().state([0, 0, 1], [0, 0, 0])


@pytest.mark.parametrize(
    "options",
    [
        {"step": 0.01},
        {"step": 3.0},
        pytest.param({"step": 0.1, "engine": "jax"}, marks=pytest.mark.slow),
        {"step": 0.1, "rule": rule_named("gauss-4")},
        {"tolerance": 1e-9},
        {"step": "auto"},
    ],
    ids=str,
)
def test_the_bouncing_ball_stops_at_its_zeno_time(options):
    run = lgvi.simulate(Ball(), DROPPED, duration=5, events={"bounce": bounce(0.5)}, **options)
    impacts = run.events["bounce"]
    halves = 0.5 ** np.arange(len(impacts))
    assert (run.status, run.reason) == ("stopped", "bounce piled up") and len(impacts) > 30
    np.testing.assert_allclose(impacts.t, FALL * (3 - 2 * halves), rtol=0, atol=1e-10)
    np.testing.assert_allclose(impacts.v[:, 2], -G * FALL * halves, atol=1e-9)
    assert run.t[-1] == pytest.approx(3 * FALL, abs=1e-10) and np.diff(run.t).min() > 0
    assert abs(run.energy - run.energy[0] - run.work).max() < 1e-12 and run.q[:, 2].min() > -1e-12


@pytest.mark.parametrize(("restitution", "floor"), [(0.0, 0.0), (0.9, 1.0), (0.5, 6.4e6)])
def test_no_ball_falls_through_or_chatters_for_ever(restitution, floor):
    start, events = Ball().state([0, 0, floor + 1], [0, 0, 0]), {"b": bounce(restitution, floor, 0)}
    run = lgvi.simulate(Ball(), start, step=0.01, duration=20, events=events)
    assert run.reason == "b piled up" and run.q[:, 2].min() > floor - 1e-8
    rest = FALL * (1 + restitution) / (1 - restitution)
    assert run.t[-1] == pytest.approx(rest, abs=2e-3 if floor > 1 else 1e-5)


@pytest.mark.parametrize(("height", "speed"), [(0, 0), (0, -1), (1e-9, -1), (0, 0.01)])
def test_a_ball_that_starts_on_the_floor_stays_above_it(height, speed):
    start = Ball().state([0, 0, height], [0, 0, speed])
    run = lgvi.simulate(Ball(), start, step=0.01, duration=1, events={"bounce": bounce(0.5)})
    assert run.t[-1] == pytest.approx((4 if speed > 0 else -2) * speed / G, abs=1e-8)


def test_a_ball_dropped_into_a_corner_stays_in_it():
    def wall(slope):
        n = np.array([slope, 0, 1]) / np.hypot(slope, 1)
        return lgvi.Event(
            lambda t, q, v: q @ n, direction=-1, then=lambda t, q, v: (q, v - 2 * (v @ n) * n)
        )

    walls = {"left": wall(2), "right": wall(-2)}
    run = lgvi.simulate(Ball(), DROPPED, step=0.01, duration=3, events=walls)
    assert run.status == "finished" and (run.q[:, 2] - 2 * abs(run.q[:, 0])).min() > -1e-12


def test_roots_beside_a_branch_cut_on_a_plateau_and_within_a_long_step():
    events = {
        "branch cut": lgvi.Event(lambda t, q, v: jnp.arctan2(jnp.sin(q), jnp.cos(q)) - 3.12),
        "plateau": lgvi.Event(lambda t, q, v: jnp.maximum(1.23 - q, 0)),
        "quick": lgvi.Event(lambda t, q, v: jnp.sin(170 * q + 1)),
    }
    model = Oscillator(stiffness=0)
    run = lgvi.simulate(model, model.state(0, 1), step=0.1, duration=30, events=events)
    np.testing.assert_allclose(run.events["branch cut"].t, 3.12 + 2 * np.pi * np.arange(5))
    np.testing.assert_allclose(run.events["plateau"].t, [1.23])
    assert len(run.events["quick"]) > 0.9 * 30 * 170 / np.pi


def test_many_elastic_bounces_keep_time_and_the_grid():
    options = {"step": 0.25, "save_every": 1000, "events": {"bounce": bounce(1.0)}}
    run = lgvi.simulate(Ball(), DROPPED, duration=2e4, **options)
    impacts = run.events["bounce"].t
    np.testing.assert_allclose(impacts, FALL * np.arange(1, 2e4 / FALL, 2), rtol=1e-9)
    np.testing.assert_array_equal(run.t, np.arange(0, 20001, 250))


def test_directions_and_a_stop():
    def crossing(**options):
        return lgvi.Event(lambda t, q, v: q, **options)

    events = {"both": crossing(), "up": crossing(direction=1), "down": crossing(direction=-1)}
    events["turn"] = lgvi.Event(lambda t, q, v: v)
    events["late"] = lgvi.Event(lambda t, q, v: (t > 9) & (q > 0.5), direction=1, stop=True)
    model, rule = Oscillator(), rule_named("verlet-6")
    run = lgvi.simulate(model, model.state(1, 0), step=0.1, duration=20, events=events, rule=rule)
    expected = {"both": [0.5, 1.5, 2.5, 3.5], "up": [1.5, 3.5], "down": [0.5, 2.5]}
    for name, turns in (expected | {"turn": [1, 2, 3], "late": [11 / 3]}).items():
        np.testing.assert_allclose(run.events[name].t, np.pi * np.array(turns), atol=1e-8)
    assert (run.status, run.reason, run.t[-1]) == ("stopped", "late", run.events["late"].t[0])
    plain = lgvi.simulate(model, model.state(1, 0), step=0.1, duration=20, rule=rule)
    np.testing.assert_array_equal(run.q[:-1], plain.q[: len(run.q) - 1])


@pytest.mark.parametrize("direction", [1, -1])
def test_two_roots_in_one_step(direction):
    model = Oscillator(stiffness=0)
    events = {
        "gate": lgvi.Event(lambda t, q, v: (q - 4.3) ** 2 - 1e-6),
        "leaving": lgvi.Event(lambda t, q, v: 1e-6 - (q - 4.3) ** 2, direction=-1),
        "well": lgvi.Event(lambda t, q, v: 1 - 2 / (1 + 1e4 * (q - 6.6) ** 2)),
        "miss": lgvi.Event(lambda t, q, v: (q - 2.5) ** 2 + 1e-9),
    }
    run = lgvi.simulate(model, model.state(0, direction), step=direction, duration=9, events=events)
    expected = {"gate": [4.299, 4.301], "leaving": [4.301], "well": [6.59, 6.61], "miss": []}
    for name, places in expected.items():
        np.testing.assert_allclose(run.events[name].t, direction * np.array(places), atol=1e-11)
        assert run.events[name].q.shape == (len(places),)


def test_until_and_limits_see_two_roots_in_a_step_too():
    class BallUnderCeiling(Ball):
        def limits(self, t, q, v):
            return {"ceiling": 0.999 - q[2]}

    start, options = Ball().state([0, 0, 0], [0, 0, G * FALL]), {"step": 0.3, "duration": 1}
    first = FALL - np.sqrt(0.002 / G)
    assert lgvi.simulate(BallUnderCeiling(), start, **options).t[-1] == pytest.approx(
        first, abs=1e-12
    )
    run = lgvi.simulate(Ball(), start, until=lambda t, q, v: q[2] - 0.999, **options)
    assert (run.t[-1], run.events) == (pytest.approx(first, abs=1e-12), {})


def test_an_impulse_on_a_root_of_the_velocity_fires_once():
    burn = lgvi.Event(lambda t, q, v: q @ v, direction=1, then=lambda t, q, v: (q, 1.02 * v))
    options = {"tolerance": 1e-10, "rule": rule_named("gauss-6"), "events": {"perigee": burn}}
    run = lgvi.simulate(Orbit(), Orbit().initial_state(0.5), duration=25, **options)
    speeds = np.sqrt(3) * 1.02 ** np.arange(3)
    periods = 2 * np.pi * (4 - speeds**2) ** -1.5
    np.testing.assert_allclose(run.events["perigee"].t, np.cumsum(periods) - np.pi, atol=1e-7)
    assert run.work[-1] == pytest.approx(3 * (1.02**6 - 1) / 2, abs=1e-8)


class Counter(lgvi.MechanicalModel):
    """A puck between two walls, which counts its hits in a coordinate that cannot move."""

    group = lgvi.Product(x=lgvi.Euclidean(), hits=lgvi.Locked())

    def kinetic_energy(self, t, q, v):
        return v["x"] ** 2 / 2

    def potential_energy(self, t, q):
        return 0 * q["x"]


def test_jumps_on_the_grid_and_a_stop_that_a_jump_causes():
    def hit(t, q, v):
        return q | {"hits": q["hits"] + 1}, v | {"x": -v["x"]}

    events = {
        "wall": lgvi.Event(lambda t, q, v: 1 - q["x"] ** 2, then=hit),
        "enough": lgvi.Event(lambda t, q, v: q["hits"] - 5, stop=True),
    }
    start = Counter().state({"x": 0, "hits": 0}, {"x": 1, "hits": {}})
    run = lgvi.simulate(Counter(), start, step=0.1, duration=20, events=events)
    np.testing.assert_allclose(run.events["wall"].t, [1, 3, 5, 7, 9], atol=1e-13)
    np.testing.assert_array_equal(run.events["wall"].q["hits"], range(5))
    assert (run.reason, run.events["enough"].t.tolist()) == ("enough", [run.t[-1]])


def test_a_jump_of_a_body_keeps_it_on_the_group():
    def run(then):
        body, event = RigidBody(), lgvi.Event(lambda t, q, v: t - 0.55, then=then)
        start = body.initial_state(angular_velocity=[0, 0, 1])
        return lgvi.simulate(body, start, step=0.1, duration=1.1, events={"flip": event})

    np.testing.assert_allclose(run(lambda t, q, v: (q.T, v)).q[-1], np.eye(3), atol=1e-3)
    with pytest.raises(lgvi.SimulationError, match=r"t = 0.55, the then of the event 'flip'") as e:
        run(lambda t, q, v: (1.1 * q, v))
    assert e.value.trajectory.t[-1] == 0.5


def test_a_discontinuous_or_nan_condition_is_reported():
    model, options = Oscillator(stiffness=0), {"step": 0.1, "duration": 1}
    discontinuous = lgvi.Event(lambda t, q, v: jnp.where(q < 0.55, q - 3, q))
    with pytest.warns(lgvi.AccuracyWarning, match="event 'gap' jumped from -2.45 to 0.55"):
        lgvi.simulate(model, model.state(0, 1), events={"gap": discontinuous}, **options)
    root = lgvi.Event(lambda t, q, v: jnp.sqrt(0.55 - q) + 1)
    with pytest.raises(lgvi.SimulationError, match=r"t = 0\.5 failed: the event 'root' gives NaN"):
        lgvi.simulate(model, model.state(0, 1), events={"root": root}, **options)


def test_ensemble_members_match_the_events_of_solo_runs_bitwise():
    states = [Ball().state([0, 0, z], [0, 0, 0]) for z in (1, 2, 3, 50)]
    options = {"step": 0.01, "duration": 2, "events": {"bounce": bounce(0.5)}}
    runs = lgvi.simulate_many([Ball()] * 4, states, **options)
    assert [run.status for run in runs] == ["stopped", "stopped", "finished", "finished"]
    for state, run in zip(states, runs, strict=True):
        alone = lgvi.simulate(Ball(), state, **options)
        np.testing.assert_array_equal(*(flat((x.q, x.events["bounce"].t)) for x in (run, alone)))


def height(t, q, v):
    return q[2]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (lambda: [lgvi.Event(height)], "events must be a dict by name"),
        (lambda: {"a": height}, r"events\['a'\] must be an Event"),
        (lambda: {"until": lgvi.Event(height)}, "Give the event another"),
        (lambda: {"a": lgvi.Event(lambda t, y: y)}, r"must take \(t, q, v\), but takes \(t, y\)"),
        (lambda: {"a": lgvi.Event(3)}, "condition must be a function"),
        (lambda: {"a": lgvi.Event(height, direction="down")}, "1 for rising"),
        (lambda: {"a": lgvi.Event(lambda t, q, v: q)}, "event 'a' must return a scalar"),
        (lambda: {"a": lgvi.Event(height, then=lambda t, q, v: -v)}, "must return a pair"),
        (lambda: {"a": lgvi.Event(height, then=lambda t, q, v: (q, 0))}, r"v must have the shape"),
        (lambda: {"a": lgvi.Event(lambda t, q, v: t > 1, then=lambda t, q, v: (q, v))}, "signed"),
    ],
)
def test_bad_events_are_refused(events, message):
    with pytest.raises(lgvi.InputError, match=message):
        lgvi.simulate(Ball(), DROPPED, step=0.1, duration=1, events=events())
