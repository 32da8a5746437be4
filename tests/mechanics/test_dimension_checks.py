"""Tests that quantities of the wrong dimension are refused, as are those in traced methods."""

import datetime

import astropy.units as u
import jax.numpy as jnp
import numpy as np
import pint
import pytest
from systems import Gyrostat, OrbitingBody, Oscillator, RigidBody

import lgvi
import lgvi.testing

Pint = pint.UnitRegistry().Quantity


@pytest.mark.parametrize("name", ["step", "duration"])
def test_a_time_option_must_have_the_dimension_of_time(name):
    model, options = Oscillator(), {"step": 0.1, "duration": 1, name: 2 * u.km}
    with pytest.raises(lgvi.InputError, match=f"{name} must be in s"):
        lgvi.simulate(model, model.state(1, 0), **options)


def test_the_units_of_a_state_must_match_its_group_and_glossary():
    class Slider(Oscillator):
        glossary = {"q": ("m", "")}  # noqa: RUF012

    moving = Gyrostat().group.zero() | {"hull": [1, 0, 0, 0, 0, 0] * u.km / u.s}
    for build, message in [
        (lambda: Slider().state(1, 0, t=1 * u.m), "t must be in s"),
        (lambda: Slider().state(1 * u.kg, 0), "q must be in m"),
        (lambda: Slider().state(1, 1 * u.km), "v must be in m/s"),
        (lambda: lgvi.advance(Slider(), lgvi.State(0, 1 * u.s, 0), step=1), "q must be in m"),
        (lambda: RigidBody().state(np.eye(3), [0, 0, 1] * u.m / u.s), "v must be in rad/s"),
        (lambda: Gyrostat().state(Gyrostat().group.identity(), moving), "its own unit"),
    ]:
        with pytest.raises(lgvi.InputError, match=message):
            build()
    pose = {"attitude": np.eye(3), "position": [7000, 0, 0] * u.km}
    start = OrbitingBody().state(pose, [0, 0, 180 * u.deg / u.s, 0, 7 * u.km / u.s, 0])
    np.testing.assert_allclose(start.p, [0, 0, 2500 * np.pi, 0, 7e5, 0])


@pytest.mark.parametrize("k", [3 * u.kN, Pint(3, "kN")], ids=["astropy", "pint"])
@pytest.mark.parametrize(
    "law", [lambda k, q: q * k, lambda k, q: k * q, lambda k, q: q * jnp.asarray(k), lambda k, q: k]
)
def test_a_quantity_in_a_traced_method_is_refused(k, law):
    class Loaded(Oscillator):
        def potential_energy(self, t, q):
            return law(k, q)

    class Push(lgvi.Force):
        def __call__(self, model, t, q, v):
            return law(k, q)

    for model, forces in [(Loaded(), []), (Oscillator(), [Push()])]:
        with pytest.raises(lgvi.InputError, match="Keep the quantity in a field"):
            lgvi.simulate(model, lgvi.State(0, 1, 0), step=0.1, duration=1, forces=forces)


def test_a_method_may_convert_a_quantity_itself():
    class Stiff(Oscillator):
        def kinetic_energy(self, t, q, v):
            return v**2 * (2 * u.t).to_value(u.kg) * (0.5 * u.one)

    assert Stiff().state(0, 1).p == 2000


def test_the_testing_module_takes_a_step_with_a_unit():
    model, step = Oscillator(), datetime.timedelta(milliseconds=50)
    start = model.state(1, 0)
    assert lgvi.testing.observed_order(model, start, step=step) == pytest.approx(2, abs=0.1)
    assert lgvi.testing.reversibility_error(model, start, step=50 * u.ms) < 1e-13
    assert lgvi.testing.symplectic_defect(model, start, step=Pint(50, "ms")) < 1e-13
