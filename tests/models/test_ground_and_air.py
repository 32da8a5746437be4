"""Where a planet ends a run, where its default air is wrong, and a planet with no mass."""

import numpy as np
import pytest
from assemblies import X
from systems import OrbitingBody, Tether, flat

import lgvi
from lgvi_models.parts import Anchor, Assembly, Body, CentralGravity, Cord, ElasticString

Drag = lgvi.get_force("drag")
GM, RADIUS = 3.986004418e14, 6378137.0
AREAS = {"diameter": 2e-3, "base_area": 20, "body_area": 5}


class Stone(Assembly):
    gravitational_parameter: float = GM

    def parts(self):
        return Body("stone", mass=1, inertia=(1, 1, 1)), CentralGravity(
            self.gravitational_parameter
        )

    def initial_state(self, radius=7e6, speed=0.0):
        q = self.configuration(stone_position=radius * X)
        return self.state(q, self.group.zero() | {"stone_lump": speed * X})


def time_to_fall(start, end):
    x = end / start
    return np.sqrt(start**3 / (2 * GM)) * (np.sqrt(x * (1 - x)) + np.arccos(np.sqrt(x)))


def test_an_assembly_stops_at_the_ground():
    run = lgvi.simulate(Stone(), Stone().initial_state(), step=0.1, duration=1000)
    assert (run.status, run.reason) == ("stopped", "ground")
    assert run.t[-1] == pytest.approx(time_to_fall(7e6, RADIUS), rel=1e-7)


def test_so_does_the_orbiting_body():
    model = OrbitingBody()
    start = model.state(model.initial_state(altitude=7e6 - RADIUS).q, np.zeros(6))
    run = lgvi.simulate(model, start, step=0.1, duration=1000)
    assert (run.reason, run.t[-1]) == ("ground", pytest.approx(time_to_fall(7e6, RADIUS), rel=1e-7))


def test_a_run_that_starts_inside_the_planet_has_no_ground_even_once_resumed():
    model = Stone()
    start = model.initial_state(RADIUS - 1e3, speed=500.0)
    first = lgvi.simulate(model, start, step=0.1, duration=50)
    assert first.observables["stone_position"][-1, 0] > RADIUS
    whole = lgvi.resume(first, model, duration=150)
    assert whole.status == "finished" and whole.observables["stone_position"][-1, 0] < RADIUS
    small = Stone(gravitational_parameter=1.0)
    assert lgvi.simulate(small, small.initial_state(1.0), step=0.01, duration=0.5).t[-1] == 0.5


def test_an_event_named_ground_takes_the_place_of_the_limit():
    events = {"ground": lgvi.Event(lambda t, q, v: q["stone_lump"][0] - 6e6, stop=True)}
    run = lgvi.simulate(Stone(), Stone().initial_state(), step=0.1, duration=1000, events=events)
    assert run.t[-1] == pytest.approx(time_to_fall(7e6, 6e6), rel=1e-7)


def test_an_anchor_may_stand_on_the_ground():
    def parts(self):
        cord = Cord("line", length=100, linear_density=1, axial_stiffness=1, elements=2)
        kite = Body("kite", mass=1, inertia=(1, 1, 1), holds={cord: 0})
        return ElasticString(cord, Anchor(RADIUS * X), kite), CentralGravity()

    model = type("Kite", (Assembly,), {"parts": parts})()
    q = model.configuration(kite_position=(RADIUS + 100) * X)
    assert model.limits(0.0, q, model.group.zero())["ground"] == pytest.approx(50)


@pytest.mark.parametrize("model", [Stone, OrbitingBody])
def test_a_planet_with_no_mass_leaves_a_body_at_its_centre(model):
    model = model(gravitational_parameter=0)
    start = model.state(model.group.identity(), model.group.zero())
    run = lgvi.simulate(model, start, step=0.1, duration=1)
    assert not flat(run.p).any() and not run.energy.any()


@pytest.mark.slow
@pytest.mark.parametrize("formulation", ["published", "consistent"])
def test_and_so_it_leaves_a_tether(formulation):
    nothing = {"gravitational_parameter": 0, "planet_radius": 0}
    model = Tether(elements=1, j2=1e-3, formulation=formulation, **nothing)
    run = lgvi.simulate(model, model.initial_state(altitude=0), step=0.1, duration=1)
    assert abs(run.observables["base_position"]).max() < 1e-9
    assert not np.isnan(flat(run.observables)).any()


def is_cautioned(altitude, **air):
    model = Tether(elements=1)
    q = model.initial_state(altitude=altitude, deployed_length=100).q
    margins = Drag(**AREAS, **air).cautions(model, 0.0, q, model.group.zero())
    return any(x < 0 for x in margins.values())


# Vallado's table of the exponential atmosphere, in kg/m³
@pytest.mark.parametrize(
    ("altitude", "density"),
    [(180e3, 5.464e-10), (200e3, 2.789e-10), (600e3, 1.454e-13), (700e3, 3.614e-14)],
)
def test_the_default_air_is_cautioned_where_it_is_twice_too_thin(altitude, density):
    default = 2.418e-11 * np.exp((300e3 - altitude) / 53628)
    assert is_cautioned(altitude) == (density > 2 * default)


def test_air_of_ones_own_is_not():
    own = {"reference_altitude": 800e3, "reference_density": 1.17e-14, "scale_height": 124640}
    for air in (own, {"density": lambda t, r: 1e-14}, {"reference_density": 0}):
        assert not is_cautioned(800e3, **air)


@pytest.mark.slow
def test_a_run_warns_as_it_climbs_out_of_the_default_air():
    model = Tether(elements=1)
    start = model.initial_state(apogee_altitude=800e3, deployed_length=1e3, start="equilibrium")
    with pytest.warns(lgvi.AccuracyWarning, match="too far above reference_altitude"):
        run = lgvi.simulate(model, start, step=0.05, duration=2500, forces=[Drag(**AREAS)])
    (warning,) = run.warnings
    onset = float(warning.partition("t = ")[2].split()[0])
    assert np.interp(onset, run.t, run.observables["base_altitude"]) == pytest.approx(650e3, 0.01)
