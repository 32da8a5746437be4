"""Damping on several strings, and on a string that comes taut."""

import numpy as np
import pytest
from assemblies import Z
from commands import report_of
from scipy.integrate import solve_ivp
from systems import StringPendulum

import lgvi
from lgvi_models.parts import Anchor, Assembly, Body, Cord, ElasticString, Reel


def test_the_forces_of_two_damped_strings_and_a_reel_add():
    def parts(self):
        cord = {"linear_density": 1e-9, "axial_stiffness": 1e3, "elements": 1, "length": 2}
        reel = Reel("a", drum_radius=0.1, drum_inertia=0.01, damping=3, **cord)
        line = Cord("b", damping=5, **cord)
        load = Body("load", mass=1, inertia=(1, 1, 1), holds={reel: 0, line: 0})
        return ElasticString(reel, Anchor(2 * Z), load), ElasticString(line, load, Anchor(-2 * Z))

    model = type("Slung", (Assembly,), {"parts": parts})()
    q, v = model.configuration(load_position=0), model.group.zero() | {"load_lump": Z}
    np.testing.assert_allclose(model.force(0.0, q, v)["load_lump"], -(3 + 5) / 2 * Z)


@pytest.mark.parametrize("zeta", [0.1, 1.0])
def test_a_snap_loses_what_it_would_if_the_damping_did_not_fade_in(zeta):
    mass, stiffness = 0.1 + 0.025 / 3, 40.0
    damping = 2 * zeta * np.sqrt(stiffness * mass)
    fields = {"elements": 1, "body_center": 0, "gravity": 0, "compression": "slack"}
    model = StringPendulum(damping=damping, **fields)
    start = model.initial_state(direction=Z, body_kick=0.1 * Z)
    run = lgvi.simulate(model, start, step=1e-4, duration=0.3, save_every=3000)

    def rates(t, y):
        return y[1], -max(stiffness * y[0] + damping * y[1], 0) * (y[0] >= 0) / mass

    expected = solve_ivp(rates, (0, 0.3), (0, 0.1), rtol=1e-10, atol=1e-12).y[1, -1]
    assert run.v["body_lump"][-1, 2] == pytest.approx(expected, abs=2e-3 * 0.1)


@pytest.mark.slow
def test_short_elements_in_orbit_bear_the_tension_of_the_brake():
    """That is 30 mN. The rounding of positions to a nanometre adds some noise."""
    options = "--set", "parameters.elements=4", "--set", "run.save_every=1", "--duration", 0.2
    report = report_of("run", "seds-1", *options)
    assert report["steps"] < 50_000 and report["maximum"]["max_tension"] < 0.1
