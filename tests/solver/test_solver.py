"""Tests that Newton's method converges at any scale, and that a failure to do so is reported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import (
    SPIN,
    OrbitingBody,
    Oscillator,
    RigidBody,
    StringPendulum,
    Tether,
    Z,
    flat,
    free_body,
)

import lgvi

RULES = pytest.mark.parametrize("rule", [lgvi.Verlet(), lgvi.Midpoint()], ids=repr)
BOTH_ENGINES = pytest.mark.parametrize("engine", ["native", "jax"])


@RULES
def test_a_body_that_starts_at_rest(rule):
    still = lgvi.simulate(*free_body([0, 0, 0]), step=0.1, duration=1, rule=rule)
    np.testing.assert_array_equal(still.q[-1], np.eye(3))
    model = RigidBody(center_of_mass=[1, 0, 0])
    falling = lgvi.simulate(model, model.initial_state(), step=1e-4, duration=0.01, rule=rule)
    np.testing.assert_allclose(falling.v[-1], [0, 9.81 / 2.8 * 0.01, 0], atol=1e-9)


def string_in_units(metre, kilogram, rule):
    default = StringPendulum(elements=3)
    model = StringPendulum(
        elements=3,
        length=metre,
        linear_density=default.linear_density * kilogram / metre,
        axial_stiffness=default.axial_stiffness * kilogram * metre,
        body_mass=default.body_mass * kilogram,
        body_center=default.body_center * metre,
        body_inertia=default.body_inertia * kilogram * metre**2,
        gravity=default.gravity * metre,
    )
    start = model.initial_state(body_kick=np.array([0, 0.2, -0.5]) * metre)
    q = lgvi.simulate(model, start, step=1e-3, duration=0.3, rule=rule).final.q
    return flat([q["body_lump"] / metre, q["body_attitude"]])


@RULES
def test_the_units_do_not_matter(rule):
    expected = string_in_units(1, 1, rule)
    for metre, kilogram in [(1e-3, 1), (1, 1e-2), (1, 1e7), (1e-3, 1e7), (1e9, 1e-20)]:
        np.testing.assert_allclose(string_in_units(metre, kilogram, rule), expected, atol=1e-11)


class LightAndHeavy(lgvi.MechanicalModel):
    """A light body that is not coupled to a heavy, fast and distant one."""

    group = lgvi.Product(light=lgvi.SO3(), heavy=lgvi.Euclidean())

    def kinetic_energy(self, t, q, v):
        return (1e-3 * jnp.array([1, 2.8, 2]) @ v["light"] ** 2 + 1e6 * v["heavy"] ** 2) / 2

    def potential_energy(self, t, q):
        return 1e6 * 4e14 / q["heavy"]


@RULES
def test_a_heavy_coordinate_does_not_loosen_the_tolerance_of_a_light_one(rule):
    model, options = LightAndHeavy(), {"step": 0.2, "duration": 20, "rule": rule}
    start = model.state({"light": np.eye(3), "heavy": 7e6}, {"light": SPIN, "heavy": 8e3})
    alone = lgvi.simulate(*free_body(), **options)
    np.testing.assert_allclose(
        lgvi.simulate(model, start, **options).q["light"], alone.q, atol=1e-13
    )


@RULES
@pytest.mark.parametrize("mass", [1e-3, 1e6])
def test_pitch_libration_in_orbit(rule, mass):
    model = OrbitingBody(mass=mass, inertia=mass * np.array([10, 20, 25]))
    n = np.sqrt(model.gravitational_parameter / (model.planet_radius + 300e3) ** 3)
    run = lgvi.simulate(model, model.initial_state(pitch=0.01), step=1, duration=6000, rule=rule)
    expected = 0.01 * np.cos(n * np.sqrt(3 * (20 - 10) / 25) * run.t)
    np.testing.assert_allclose(run.observables["pitch"], expected, atol=5e-5)


class Hanging(Oscillator):
    def potential_energy(self, t, q):
        return self.stiffness * (q - 1e3) ** 2 / 2 + 9.81 * q


@pytest.mark.parametrize("stiffness", [1.0, 70.0, 3e2, 1e4, 1e8])
def test_an_equilibrium_where_all_is_round_off(stiffness):
    model = Hanging(stiffness=stiffness)
    rest = 1e3 - 9.81 / stiffness
    run = lgvi.simulate(model, model.state(rest, 0), step=0.1, duration=50, rule=lgvi.Midpoint())
    # Each step rounds q, which rings the spring to an amplitude of hω times as much.
    np.testing.assert_allclose(run.q, rest, rtol=1e-14 * (1 + 0.1 * stiffness**0.5))


class Relativistic(lgvi.Model):
    group = lgvi.Euclidean()

    def lagrangian(self, t, q, v):
        return -jnp.sqrt(1 - v**2) + q


@BOTH_ENGINES
def test_a_lagrangian_that_newtons_first_step_overshoots(engine):
    model = Relativistic()
    start = model.state(0, 0.999)
    run = lgvi.simulate(model, start, step=0.01, duration=1, engine=engine)
    p = start.p + run.t
    np.testing.assert_allclose(run.v, p / np.sqrt(1 + p**2), rtol=1e-13)


class Bateman(lgvi.Model):
    """A model whose mass matrix may be regular with zeros on the diagonal."""

    diagonal: float = 0.0

    group = lgvi.Euclidean(2)

    def lagrangian(self, t, q, v):
        return v[0] * v[1] - q[0] * q[1] + self.diagonal * (v @ v)


@pytest.mark.slow
def test_a_zero_pivot_is_retried_with_pivoting():
    model = Bateman()
    run = lgvi.simulate(model, model.state([1, 0], [0, 1]), step=0.01, duration=1, save_every=7)
    assert run.engine == "native"
    np.testing.assert_allclose(run.q.T, [np.cos(run.t), np.sin(run.t)], atol=2e-5)


@BOTH_ENGINES
def test_a_step_with_no_solution(engine):
    message = r"step from t = 0 failed.*residual of \d.*smaller step than 0\.5"
    with pytest.raises(lgvi.SimulationError, match=message) as failure:
        lgvi.simulate(*free_body(10 * SPIN), step=0.5, duration=5, engine=engine)
    assert failure.value.trajectory.t.tolist() == [0]
    assert failure.value.trajectory.status == "failed"


def test_a_light_coordinate_with_no_solution_is_not_lost_beside_a_heavy_one():
    model = LightAndHeavy()
    start = model.state({"light": np.eye(3), "heavy": 7e6}, {"light": 10 * SPIN, "heavy": 8e3})
    with pytest.raises(lgvi.SimulationError, match="no solution"):
        lgvi.simulate(model, start, step=0.5, duration=0.5)


class TurnsNaN(lgvi.Force):
    style: str

    def __call__(self, model, t, q, v):
        if self.style == "where":
            return jnp.where(t >= 0.5, jnp.nan, 0.1) * Z
        return jnp.zeros(3) * jnp.log(0.5 - t)


@pytest.mark.parametrize(
    ("engine", "style"), [("native", "where"), ("native", "0·x"), ("jax", "where")]
)
def test_a_force_that_turns_nan(engine, style):
    options = {"step": 0.01, "save_every": 20, "forces": [TurnsNaN(style=style)], "engine": engine}
    with pytest.raises(
        lgvi.SimulationError, match=r"t = 0\.5, the force TurnsNaN is not finite"
    ) as failure:
        lgvi.simulate(*free_body(), duration=1, **options)
    good = failure.value.trajectory
    np.testing.assert_allclose(good.t, [0, 0.2, 0.4, 0.49])
    np.testing.assert_array_equal(good.q, lgvi.simulate(*free_body(), duration=0.49, **options).q)


class Magnetic(lgvi.MechanicalModel):
    group = lgvi.Euclidean(2)

    def kinetic_energy(self, t, q, v):
        return v @ v / 2

    def potential_energy(self, t, q):
        return 0

    def lagrangian(self, t, q, v):
        return super().lagrangian(t, q, v) + (q[0] * v[1] - q[1] * v[0]) / 2


def test_verlet_keeps_a_term_added_to_the_lagrangian():
    model = Magnetic()
    run = lgvi.simulate(model, model.state([0, 1], [1, 0]), step=1e-3, duration=3)
    np.testing.assert_allclose(run.q.T, [np.sin(run.t), np.cos(run.t)], atol=1e-6)


class SymplecticEuler(lgvi.Verlet):
    def __call__(self, model, t, h, q, f):
        return h * model.lagrangian(t, q, f / h)


def test_a_subclass_of_a_built_in_rule_needs_only_its_discrete_lagrangian():
    model = Oscillator()
    final = lgvi.simulate(
        model, model.state(1, 2), step=0.1, duration=0.1, rule=SymplecticEuler()
    ).final
    np.testing.assert_allclose([final.q, final.p], [1 + 0.1 * 1.9, 2 - 0.1], rtol=1e-15)


@pytest.mark.slow
def test_strict_promotion_is_allowed():
    with jax.numpy_rank_promotion("raise"):
        model = Tether(elements=2, reel="free", formulation="published")
        run = lgvi.simulate(model, model.initial_state(), step=0.1, duration=1)
    assert run.steps == 10


class Bouncing(Oscillator):
    """A model whose equation has a constant slope on each side of a kink, yet is not linear."""

    def potential_energy(self, t, q):
        return 3 * jnp.abs(q)


def test_a_kink_is_not_taken_for_a_linear_equation():
    model = Bouncing()
    options = {"step": 0.1, "duration": 0.1, "rule": lgvi.Midpoint()}
    final = lgvi.simulate(model, model.state(0.01, -1), **options).final
    np.testing.assert_allclose([final.q, final.p], [0.01 - 0.1 + 3 * 0.1**2 / 2, -0.7], rtol=1e-14)


@pytest.mark.parametrize(
    "kept", [np.full(5, 1e9), "scaled", None], ids=["short", "foreign", "none"]
)
def test_a_jacobian_saved_by_another_release_is_not_used(kept):
    model, start = free_body()
    part = lgvi.simulate(model, start, step=0.1, duration=1)
    saved = part._record.checkpoint.pop("kept")
    if kept is not None:
        part._record.checkpoint["kept"] = 1e30 * saved if isinstance(kept, str) else kept
    whole = lgvi.simulate(model, start, step=0.1, duration=2)
    np.testing.assert_allclose(lgvi.resume(part, model, duration=2).q, whole.q, atol=1e-14)
