"""Tests the conversion of quantities, masked arrays and single precision to SI doubles."""

import dataclasses
import datetime
from collections import deque
from typing import Any, ClassVar, NamedTuple

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pint
import pytest
import xarray
from astropy.table import Column, MaskedColumn
from astropy.time import TimeDelta
from astropy.utils.masked import Masked
from systems import OrbitingBody, Oscillator, RigidBody, StringPendulum, flat

import lgvi
from lgvi import checks

Pint = pint.UnitRegistry(system="cgs").Quantity  # whose base units are not those of SI


def astropy_quantity(value, unit):
    return u.Quantity(value, unit.replace("turn", "cycle"))


@pytest.fixture(params=[astropy_quantity, Pint], ids=["astropy", "pint"])
def Q(request):
    return request.param


class Gains(NamedTuple):
    near: Any
    far: Any


class ManyFields(lgvi.Force):
    anything: Any = None
    number: float = 0.0
    frequency: float = 0.0
    range: float = 0.0
    odd: float = 0.0
    count: int = 1

    glossary: ClassVar = {"frequency": ("Hz", ""), "range": ("km", ""), "odd": ("bits of rope", "")}

    def __call__(self, model, t, q, v):
        return 0.0


@pytest.mark.parametrize(
    ("value", "unit", "si"),
    [
        (300, "km", 3e5),
        (2, "min", 120),
        (90, "deg", np.pi / 2),
        (60, "turn/min", 2 * np.pi),
        (5, "g/cm^3", 5000),
        (3, "kN m/deg", 3000 * 180 / np.pi),
        (30, "uT", 3e-5),
        (5, "percent", 0.05),
        (7, "m/km", 0.007),
    ],
)
def test_a_field_takes_a_quantity_in_si(Q, value, unit, si):
    force = ManyFields(number=Q(value, unit), anything=Q(value, unit))
    assert (force.number, force.anything) == pytest.approx((si, si), rel=1e-14)


def test_quantities_are_found_in_containers_and_defaults(Q):
    held = {"a": [Q(1, "km"), Q(2, "cm")], "b": Gains(Q(1, "h"), Q([1, 2], "kN"))}
    found = ManyFields(anything=held).anything
    assert flat(found) == pytest.approx([1000, 0.02, 3600, 1000, 2000])
    assert isinstance(found["b"], Gains)
    assert checks.array("x", deque([Q([1, 2], "km")])).tolist() == [[1000, 2000]]

    class Heavy(Oscillator):
        mass: type(Q(1, "g")) = Q(2000, "g")
        stiffness = Q(3, "N/mm")

    assert flat(Heavy()) == pytest.approx([2, 3000])


@pytest.mark.parametrize(
    ("value", "si"),
    [
        (datetime.timedelta(minutes=2), 120),
        (np.timedelta64(1500, "ms"), 1.5),
        (np.array([1, 2], "m8[h]"), [3600, 7200]),
        (TimeDelta(0.5, format="jd"), 43200),
        (Column([1, 2], unit="km"), [1000, 2000]),
        (MaskedColumn([1, 2], unit="km"), [1000, 2000]),
        (Masked([1, 2] * u.km), [1000, 2000]),
        (np.ma.array([1, 2] * u.km), [1000, 2000]),
        (np.ma.array([1, 2]), [1, 2]),
        (xarray.DataArray([1, 2], attrs={"units": "kg m^2/s"}), [1, 2]),
        (xarray.DataArray(Pint([1, 2], "km")), [1000, 2000]),
        (Pint(20, "degC"), 293.15),
        (Pint(9, "delta_degF"), 5),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_array_types_are_converted(value, si):
    np.testing.assert_allclose(ManyFields(anything=value).anything, si, rtol=1e-14)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (20 * u.deg_C, "give it in kelvin"),
        (3 * u.dB, "cannot convert"),
        (Pint(3, "dB"), "cannot convert"),
        (Pint(0.3, "gauss"), "cannot convert"),
        (np.timedelta64(1, "M"), "cannot convert"),
        (xarray.DataArray([1, 2], attrs={"units": "km"}), "is in km"),
        (np.ma.array([1, 2], mask=[0, 1]), "masked"),
        ([1, np.ma.masked], "masked"),
        (Masked([1, 2] * u.km, mask=[0, 1]), "masked"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_has_no_value_in_si_is_refused(value, message):
    with pytest.raises(lgvi.InputError, match=f"anything.*{message}"):
        ManyFields(anything=value)


def test_the_glossary_gives_the_unit(Q):
    force = ManyFields(frequency=Q(2, "kHz"), range=Q(500, "m"))
    assert (force.frequency, force.range) == pytest.approx((2000, 0.5))
    for build, message in [
        (lambda: RigidBody(mass=Q(1, "km")), "mass must be in kg"),
        (lambda: OrbitingBody().initial_state(Q(300, "kg")), "altitude must be in m"),
        (lambda: RigidBody().initial_state(angular_velocity=Q([0, 0, 1], "Hz")), "2π"),
        (lambda: ManyFields(frequency=Q(60, "turn/min")), "2π"),
        (lambda: ManyFields(number=Q(1, "Hz")), "2π"),
        (lambda: ManyFields(count=Q(2, "s")), "count must be a plain number"),
        (lambda: ManyFields(odd=Q(2, "m")), "a plain number in bits of rope"),
    ]:
        with pytest.raises(lgvi.InputError, match=message):
            build()


def test_a_profile_has_a_unit_for_each_column(Q):
    def profile(rows):
        return StringPendulum(reel="commanded", reel_profile=rows).reel_profile

    rows = [[Q(0, "s"), Q(50, "cm")], [datetime.timedelta(minutes=1), Q(800, "mm")]]
    np.testing.assert_allclose(profile(rows), [[0, 0.5], [60, 0.8]])
    with pytest.raises(lgvi.InputError, match=r"reel_profile\[0\]\[0\] must be in s"):
        profile([row[::-1] for row in rows])
    with pytest.raises(lgvi.InputError, match="its own unit"):
        profile(Q([[0, 50], [60, 80]], "cm"))


def test_a_run_in_other_units_follows_the_closed_form(Q):
    model = Oscillator(mass=Q(4000, "g"), stiffness=Q(0.01, "N/cm"))
    start = model.state(Q(30, "cm"), Q(3.6, "km/h"), t=Q(1, "min"))
    run = lgvi.simulate(model, start, step=Q(1, "ms"), duration=Q(0.05, "min"))
    assert run.t[-1] == pytest.approx(63)
    assert run.q[-1] == pytest.approx(0.3 * np.cos(1.5) + 2 * np.sin(1.5), abs=1e-6)
    bare = lgvi.State(Q(1, "min"), Q(30, "cm"), Q(4000, "g m/s"))
    again = lgvi.simulate(model, bare, step=1e-3, duration=datetime.timedelta(seconds=3))
    assert again.q[-1] == pytest.approx(run.q[-1])
    with pytest.raises(lgvi.InputError, match="save_every must be a plain number"):
        lgvi.simulate(model, start, step=0.1, duration=1, save_every=Q(2, "s"))


def test_shipped_initial_states_take_quantities(Q):
    pose = OrbitingBody().initial_state(Q(300, "km"), pitch=Q(30, "deg")).q
    assert (pose[0, 3], pose[1, 0]) == pytest.approx((6678137, 0.5))
    start = RigidBody(inertia=[1, 2, 2]).initial_state(angular_velocity=Q([0, 0, 90], "deg/s"))
    assert flat(start.p) == pytest.approx([0, 0, np.pi])


def test_a_user_defined_initial_state_gets_plain_numbers(Q):
    class Start:
        def initial_state(self, height=Q(2, "km"), *, speed=0.0):  # noqa: B008
            return self.state(jnp.asarray(height) + 1, jnp.asarray(speed))

    class Dropped(Start, Oscillator):
        pass

    assert flat(Dropped().initial_state()) == pytest.approx([0, 2001, 0])
    assert flat(Dropped().initial_state(Q(5, "cm"), speed=Q(1, "km/s"))) == pytest.approx(
        [0, 1.05, 1000]
    )


def test_code_that_is_written_for_quantities_still_gets_them():
    class Careful(Oscillator):
        mass: float = lgvi.field(1 * u.t, check=lambda name, value: value.to_value(u.kg))

        def initial_state(self, height=2 * u.km):
            return self.state((height + 1 * u.m).to_value(u.m), 1.0)

    assert flat(Careful().initial_state()) == pytest.approx([0, 2001, 1000])


def test_groups_take_quantities(Q):
    quarter = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
    np.testing.assert_allclose(lgvi.SO3().exp(Q([0, 0, 90], "deg")), quarter, atol=1e-15)
    stacked = lgvi.Power(lgvi.Euclidean(), 2).exp(Q([1.0, 2.0], "km"))
    assert stacked.tolist() == [1000, 2000]


class TestSinglePrecision:
    @pytest.mark.parametrize(
        "build",
        [
            lambda x: Oscillator(mass=x),
            lambda x: ManyFields(anything={"a": [1.0, x]}),
            lambda x: dataclasses.replace(ManyFields(), number=x * u.m),
            lambda x: Oscillator().state(x, 0),
            lambda x: OrbitingBody().initial_state(altitude=x),
        ],
    )
    @pytest.mark.parametrize("value", [np.float32(6700000.3), np.float32(0.1), np.float16(0.1)])
    def test_a_rounded_number_is_warned_of_once_at_the_users_line(self, build, value):
        with pytest.warns(lgvi.AccuracyWarning, match="import lgvi before") as caught:
            build(value)
        assert len(caught) == 1
        assert "_numbers" not in caught[0].filename

    def test_the_warning_gives_the_error(self):
        with pytest.warns(lgvi.AccuracyWarning, match="mass is float32.* off by 0.2"):
            Oscillator(mass=jnp.array(6700000.3, jnp.float32))

    def test_exact_numbers_pass_quietly(self):
        exact = [0, 1, 0.5, -0.375, 300e3, 2.0**-30, np.inf]
        found = ManyFields(anything=jnp.array(exact, jnp.float32)).anything
        assert (found.dtype, found.tolist()) == (float, exact)
        assert jax.grad(lambda m: Oscillator(mass=m).mass ** 2)(jnp.float32(0.5)) == 1
