"""Tests that no body passes through a wall: one that it touches, starts on, or meets in a step."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from small_models import Ball, G, bounce, rule_named
from systems import Oscillator

import lgvi


class Row(lgvi.MechanicalModel):
    """Five balls of diameter 0.1 on a line."""

    group = lgvi.Euclidean(5)

    def kinetic_energy(self, t, q, v):
        return v @ v / 2

    def potential_energy(self, t, q):
        return 0 * q[0]


def collisions(direction):
    def pair(i):
        return lgvi.Event(
            lambda t, q, v: q[i + 1] - q[i] - 0.1,
            direction=direction,
            then=lambda t, q, v: (q, v.at[i].set(v[i + 1]).at[i + 1].set(v[i])),
        )

    return {f"pair {i}": pair(i) for i in range(4)}


@pytest.mark.parametrize(
    ("direction", "options"),
    [
        (-1, {"step": 0.01}),
        pytest.param(0, {"step": 0.01}, marks=pytest.mark.slow),
        pytest.param(-1, {"tolerance": 1e-8}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_as_many_balls_leave_newtons_cradle_as_come_in(direction, options):
    for origin in (0, 0.7, 1e3):
        for count in (1, 2, 3):
            is_incoming = np.arange(5) < count
            q = origin + np.array([-0.1, 0, 0.1, 0.2, 0.3]) - 0.405 * is_incoming
            start, events = Row().state(q, 1.0 * is_incoming), collisions(direction)
            run = lgvi.simulate(Row(), start, duration=2, events=events, **options)
            assert run.status == "finished" and np.diff(run.q).min() > 0.1 - 1e-10
            np.testing.assert_array_equal(run.v[-1], is_incoming[::-1])
            assert sum(map(len, run.events.values())) == count * (5 - count)


@pytest.mark.slow
def test_balls_that_swing_together_neither_pile_up_nor_pass_through():
    class Hung(Row):
        def potential_energy(self, t, q):
            return -G * jnp.cos(q - 0.1 * jnp.arange(5)).sum()

    for count in (2, 3, 4):
        for angle in np.linspace(0.1, 0.5, 10):
            start = Hung().state(0.1 * np.arange(5) - angle * (np.arange(5) < count), np.zeros(5))
            run = lgvi.simulate(Hung(), start, tolerance=1e-4, duration=40, events=collisions(-1))
            assert run.status == "finished" and np.diff(run.q).min() > 0.1 - 1e-10


@pytest.mark.slow
def test_a_plastic_impact_on_a_slope_leaves_the_ball_on_it():
    n = np.array([0.3, 0.1, 1]) / np.sqrt(1.1)
    slope = lgvi.Event(lambda t, q, v: q @ n, direction=-1, then=lambda t, q, v: (q, v - v @ n * n))
    for height in np.linspace(1, 2, 40):
        start = Ball().state([0, 0, height], [0, 0, 0])
        run = lgvi.simulate(Ball(), start, step=0.01, duration=1, events={"slope": slope})
        assert (run.reason, run.t[-1]) == ("slope piled up", pytest.approx(np.sqrt(2 * height / G)))


@pytest.mark.parametrize("speed", [0, -1])
def test_a_ball_that_starts_in_the_floor_by_round_off_stays_above_it(speed):
    start = Ball().state([0, 0, 0.3], [0, 0, speed])
    run = lgvi.simulate(Ball(), start, step=0.01, duration=1, events={"b": bounce(0.5, 0.1 + 0.2)})
    assert (run.reason, run.t[-1]) == ("b piled up", pytest.approx(-2 * speed / G, abs=1e-6))


def test_a_ball_that_starts_deeper_in_the_floor_gets_a_warning():
    start, events = Ball().state([0, 0, 0.299], [0, 0, -1]), {"b": bounce(0.5, 0.1 + 0.2)}
    with pytest.warns(lgvi.AccuracyWarning, match="'b' starts on its root or just past it"):
        lgvi.simulate(Ball(), start, step=0.01, duration=1, events=events)


def test_a_wall_with_no_direction_is_armed_at_the_start():
    def run(height, speed):
        start, events = Ball().state([0, 0, height], [0, 0, speed]), {"b": bounce(0.5, 0.0, 0)}
        return lgvi.simulate(Ball(), start, step=0.01, duration=1, events=events)

    assert run(1e-9, -1).t[-1] == pytest.approx(2 / G, abs=1e-8)
    assert run(0, 1).t[-1] == pytest.approx(4 / G, abs=1e-8)
    for speed in (0, -1):
        with pytest.warns(lgvi.AccuracyWarning, match="from the positive side.*direction=-1"):
            assert run(0, speed).t[-1] == pytest.approx(-2 * speed / G, abs=1e-8)


def test_a_body_that_coasts_off_a_wall_with_no_direction_warns_unless_it_returns():
    model = Oscillator(stiffness=0)
    walls = {"walls": lgvi.Event(lambda t, q, v: q * q - 1, then=lambda t, q, v: (q, -v))}
    run = lgvi.simulate(model, model.state(1, -1), step=0.1, duration=5, events=walls)
    np.testing.assert_allclose(run.events["walls"].t, [2, 4])
    with pytest.warns(lgvi.AccuracyWarning, match="may have passed through.*direction"):
        lgvi.simulate(model, model.state(1, 1), step=0.1, duration=5, events=walls)


class Pendulum(Ball):
    group = lgvi.Sphere()


def wall(then):
    return {"wall": lgvi.Event(lambda t, q, v: q[0] - 0.9, direction=-1, then=then)}


def test_a_jump_that_the_constraints_undo_is_reported():
    start, options = Pendulum().state([1, 0, 0], [0, 0, 0]), {"step": 0.001, "duration": 1}
    events = wall(lambda t, q, v: (q, v.at[0].multiply(-1)))
    with pytest.raises(lgvi.SimulationError, match=r"'wall' was undone.*as -v does") as failure:
        lgvi.simulate(Pendulum(), start, events=events, **options)
    assert 0.9 <= failure.value.trajectory.q[:, 0].min() < 0.902


@pytest.mark.slow
def test_the_cure_that_it_names_holds():
    start, events = Pendulum().state([1, 0, 0], [0, 0, 0]), wall(lambda t, q, v: (q, -v))
    run = lgvi.simulate(Pendulum(), start, step=0.001, duration=1, events=events)
    assert run.q[:, 0].min() > 0.9 - 1e-12 and np.ptp(run.energy) < 1e-4


@pytest.mark.slow
def test_bounces_that_pile_up_on_a_sphere_never_fall_through():
    options = {"tolerance": 1e-6, "duration": 5, "rule": rule_named("gauss-4")}
    for speed in np.arange(1, 1.2, 0.001):
        start = Pendulum().state([1, 0, 0], [0, speed, 0])
        run = lgvi.simulate(Pendulum(), start, events={"b": bounce(0.8, -0.5)}, **options)
        assert run.reason == "b piled up" and run.q[:, 2].min() > -0.5 - 1e-12


class Shot(Ball):
    width: float = 4.0

    def limits(self, t, q, v):
        return {"hill": q[2] - 8 * jnp.exp(-(((q[0] - 30) / self.width) ** 2))}


def over_the_hill(t, width=4.0):
    return 1 + 10 * t - G * t * t / 2 - 8 * np.exp(-(((30 * t - 30) / width) ** 2))


SHOT = Ball().state([0, 0, 1], [30, 0, 10])


@pytest.mark.parametrize("width", [4, 0.05])
def test_steps_that_grow_in_free_flight_do_not_pass_over_a_hill(width):
    run = lgvi.simulate(Shot(width=width), SHOT, tolerance=1e-9, duration=5)
    impact = brentq(over_the_hill, 0, 1, (width,), 1e-15)
    assert (run.reason, run.t[-1]) == ("hill", pytest.approx(impact, abs=1e-12))


@pytest.mark.slow
def test_until_and_a_recorded_event_see_the_hill_too():
    def height(t, q, v):
        return Shot().limits(t, q, v)["hill"]

    roots = [brentq(over_the_hill, *ends) for ends in ((0, 1), (1, 1.5))]
    run = lgvi.simulate(Ball(), SHOT, tolerance=1e-9, duration=2, until=height)
    assert run.t[-1] == pytest.approx(roots[0], abs=1e-10)
    run = lgvi.simulate(Ball(), SHOT, tolerance=1e-9, duration=2, events={"h": lgvi.Event(height)})
    np.testing.assert_allclose(run.events["h"].t, roots, atol=1e-10)
    np.testing.assert_array_equal(run.q, lgvi.simulate(Ball(), SHOT, tolerance=1e-9, duration=2).q)
