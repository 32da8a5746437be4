"""Each check of the kit fails on something that lacks its property."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import lgvi_command
from hypothesis import find
from hypothesis import strategies as st
from systems import SPIN, Damper, Oscillator, RigidBody, flat

import lgvi
from lgvi import testing
from lgvi.testing import GroupProperties, ModelProperties

PENDULUM = RigidBody(center_of_mass=[0.1, 0.2, 0.5])


def rk4(model, state, h):
    """On the rigid body's equations, derived by hand, in the Cayley chart about the state."""

    def attitude(x):
        hat = jnp.cross(np.eye(3), x)
        return state.q @ (np.eye(3) + (hat + hat @ hat / 2) / (1 + x @ x / 4))

    def rates(y):
        x, p = y
        spin = jnp.linalg.solve(model.inertia, p)
        torque = jnp.cross(model.center_of_mass, attitude(x).T @ (model.mass * model.gravity))
        return jnp.stack(
            [spin + jnp.cross(x, spin) / 2 + x * (x @ spin) / 4, jnp.cross(p, spin) + torque]
        )

    y = jnp.stack([jnp.zeros(3), state.p])
    k1 = rates(y)
    k2 = rates(y + h / 2 * k1)
    k3 = rates(y + h / 2 * k2)
    x, p = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(y + h * k3))
    return lgvi.State(state.t + h, attitude(x), p)


def suite(**attributes):
    return type("Suite", (ModelProperties,), {"model": PENDULUM, "step": 0.05} | attributes)()


def test_rk4_is_not_symplectic_and_loses_momentum():
    with pytest.raises(AssertionError, match=r"symplectic defect is \d.*\nAt State\(t=0.0, q="):
        suite(rule=rk4).test_symplectic()
    with pytest.raises(AssertionError, match=r"change of the momentum 'vertical' is \d"):
        suite(rule=rk4).test_momentum_is_kept()


def test_a_plain_function_is_judged_as_it_is_now():
    def drift(model, state, h):
        return lgvi.State(state.t + h, state.q + h * state.p, gain * state.p)

    model = Oscillator()
    for gain in (1.0, 2.0):
        options = {"step": 0.1, "steps": 1, "rule": drift}
        for measure in (testing.symplectic_defect, testing.reversibility_error):
            assert (measure(model, model.state(1, 1), **options) < 1e-12) == (gain == 1)


def test_rk4_is_irreversible_and_of_fourth_order():
    start = PENDULUM.initial_state(angular_velocity=SPIN)
    assert testing.reversibility_error(PENDULUM, start, step=0.05, rule=rk4) > 1e-9
    assert testing.observed_order(PENDULUM, start, step=0.05, rule=rk4) == pytest.approx(4, abs=0.1)


class Boastful(RigidBody):
    def symmetries(self, q):
        return {**super().symmetries(q), "sideways": q[0]}


def test_a_false_symmetry_is_named():
    false = suite(model=Boastful(center_of_mass=[0, 0, 1e-6]))
    for test in (false.test_declared_symmetries_are_symmetries, false.test_momentum_is_kept):
        with pytest.raises(AssertionError, match="'sideways'") as failure:
            test()
        assert "'vertical'" not in str(failure.value)


class Transposed(lgvi.SO3):
    def adjoint(self, g, v):
        return g.T @ v


class Lazy(lgvi.SO3):
    def inverse(self, g):
        return g


@pytest.mark.parametrize(("group", "law"), [(Transposed(), "adjoint"), (Lazy(), "inverse")])
def test_a_broken_law_is_named(group, law):
    with pytest.raises(AssertionError, match=rf"{law}: .* is off by \d"):
        type("Suite", (GroupProperties,), {"group": group})().test_group_laws()


class Euler(lgvi.DiscreteLagrangian):
    order, symmetric = 2, True  # neither is so

    def __call__(self, model, t, h, q, f):
        return h * model.lagrangian(t, q, model.group.log(f) / h)


def test_false_claims_of_a_rule():
    with pytest.raises(AssertionError, match="declared symmetric"):
        suite(rule=Euler()).test_reversible_if_symmetric()
    with pytest.raises(AssertionError, match=r"observed order is (1|0\.9).*declares order 2"):
        suite(
            rule=Euler(), states=st.just(PENDULUM.initial_state(angular_velocity=SPIN))
        ).test_order()


class Feeble(lgvi.Verlet):
    def discrete_forces(self, *args):
        return jax.tree.map(lambda impulse: 0.9 * impulse, super().discrete_forces(*args))


def test_wrong_discrete_forces_upset_both_balances():
    start = PENDULUM.initial_state(angular_velocity=SPIN)
    wrong = suite(rule=Feeble(), forces=[Damper(rate=1)], states=st.just(start))
    with pytest.raises(AssertionError, match=r"(?s)imbalance of the energy.*momentum 'vertical'"):
        wrong.test_energy_and_momentum_balance()
    options = {"step": 1e-3, "steps": 100, "forces": [Damper(rate=1)], "rule": Feeble()}
    assert testing.energy_imbalance(PENDULUM, start, **options) == pytest.approx(0.1, abs=1e-3)
    assert testing.momentum_imbalance(PENDULUM, start, **options)["vertical"] > 0.05


def test_states_shrink_towards_the_initial_state():
    model = Oscillator()
    simplest = find(testing.states(model), lambda state: state.p > 0.1)
    assert (simplest.t, simplest.q) == (0, 0)
    assert 0.1 < simplest.p <= 0.5
    np.testing.assert_array_equal(flat(find(testing.elements(lgvi.SO3()), np.any)), flat(np.eye(3)))


def test_check_passes_without_hypothesis(tmp_path):
    hide = "import sys; sys.modules['hypothesis'] = None; import lgvi.__main__"
    command = [sys.executable, "-c", hide, "check", "rigid-body"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "symplectic defect" in done.stdout


def test_check_fails_on_a_false_symmetry(monkeypatch):
    leaning = type("Leaning", (Boastful,), {"center_of_mass": (0, 0, 1)})
    monkeypatch.setattr("lgvi._cli.check.get_model", lambda name: leaning)
    status, out, err = lgvi_command("check", "leaning")
    assert status == 1
    assert ["sideways" in line for line in out.splitlines() if "FAIL" in line] == [True] * 3
    assert "At State(" in err
