"""Tests constraints with tables, kinks and angles."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import lgvi

XS = np.linspace(-1.5, 1.5, 301)


class Bead(lgvi.MechanicalModel):
    wire: object
    group = lgvi.Euclidean(2)

    def kinetic_energy(self, t, q, v):
        return v @ v / 2

    def potential_energy(self, t, q):
        return 9.81 * q[1]

    def constraints(self, t, q):
        return {"wire": self.wire(t, q)}


def swing(wire, q=(1, 0.5), **options):
    model = Bead(wire=wire)
    return lgvi.simulate(model, model.state(q, [0, 0], project=True), step=1e-3, **options)


def test_a_linear_table_is_warned_of():
    for every in (1, 10_000):
        with pytest.warns(lgvi.AccuracyWarning, match="'wire' is not smooth.*cubic spline"):
            run = swing(
                lambda t, q: q[1] - jnp.interp(q[0], XS, XS**2 / 2), duration=1, save_every=every
            )
        assert len(run.warnings) == 1


@pytest.mark.slow
def test_so_is_a_drive_from_a_table_and_a_spline_is_the_cure():
    with pytest.warns(lgvi.AccuracyWarning, match="'wire' is not smooth"):
        swing(lambda t, q: q[1] - jnp.interp(t, XS, XS**2 / 2), q=(0, 0), duration=1)
    cubics = jnp.array(CubicSpline(XS, XS**2 / 2).c)

    def spline(t, q):
        i = jnp.searchsorted(XS, q[0]) - 1
        return q[1] - jnp.polyval(cubics[:, i], q[0] - jnp.array(XS)[i])

    run = swing(spline, duration=1)
    assert not run.warnings and run.reactions["wire"].max() == pytest.approx(19.62, rel=1e-4)


def circle(angle):
    return lambda t, q: jnp.stack([q @ q - 1, angle(q) - 2 * t])


def test_a_driven_angle_goes_on_past_half_a_turn():
    run = swing(circle(lambda q: jnp.arctan2(q[1], q[0])), q=(1, 0), duration=7)
    np.testing.assert_allclose(run.q @ [1, 1j], np.exp(2j * run.t), atol=1e-13)
    assert not run.warnings


@pytest.mark.slow
def test_an_angle_that_cannot_be_unwrapped_is_named():
    with pytest.raises(lgvi.SimulationError, match=r"'wire' jumps near t = 0.785.*sin\(a - b\)"):
        swing(circle(lambda q: jnp.arctan(q[1] / q[0])), q=(1, 0), duration=1)
    run = swing(
        lambda t, q: jnp.stack([q @ q - 1, jnp.sin(jnp.arctan2(*q[::-1]) - 2 * t)]),
        (1, 0),
        duration=2,
    )
    assert run.q[-1, 0] == pytest.approx(np.cos(4))


class Gear(lgvi.Model):
    """Two wheels, as points on unit circles."""

    ratio: float
    group = lgvi.Euclidean(2, 2)

    def lagrangian(self, t, q, v):
        return (v * v).sum() / 2

    def constraints(self, t, q):
        angles = jnp.arctan2(q[:, 1], q[:, 0])
        return {"rims": (q * q).sum(1) - 1, "gear": angles[0] - self.ratio * angles[1]}


def turn(ratio):
    start = Gear(ratio=ratio).state([[1, 0], [1, 0]], [[0, ratio], [0, 1]])
    return lgvi.simulate(Gear(ratio=ratio), start, step=0.01, duration=10)


@pytest.mark.slow
def test_a_gear_goes_on_past_half_a_turn_or_is_named():
    for ratio in 0.3, 1.5:
        np.testing.assert_allclose(turn(ratio).q[-1, :, 0], np.cos([10 * ratio, 10]), atol=1e-3)
    with pytest.raises(lgvi.SimulationError, match=r"'gear' jumps near t = 3\.14"):
        turn(0.317)
