"""Optimal control, against closed forms and published optima."""

import signal
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import G, rule_named
from systems import Oscillator, RigidBody, flat

import lgvi
from lgvi._control.multistart import IterationLog

CART = Oscillator(stiffness=0)
REST = np.zeros(3)


def push(t, q, v, u):
    return u


def effort(t, q, v, u):
    return jnp.sum(u * u)


def moved(start=(0, 0), **options):
    """The double integrator."""
    usual = {"force": push, "guess": 0, "duration": 1, "running_cost": effort, "tries": 1}
    return lgvi.optimal_control(
        CART, CART.state(*start), **usual | {"target": CART.state(1, 0)} | options
    )


@pytest.fixture(scope="module")
def plan():
    return moved()


def test_the_double_integrator(plan):
    """With N pieces of u, the least effort is 12/(1 − 1/N²)."""
    assert plan.cost == pytest.approx(12 / (1 - 1e-4), rel=1e-9)
    np.testing.assert_allclose(plan.u, 6 - 6 * (plan.t[1:] + plan.t[:-1]), atol=1e-3)
    assert (plan.status, plan.duration, plan.run.steps) == ("solved", 1, 100)


def test_a_plan_replays_everywhere_and_then_lets_go(plan):
    start, forces = CART.state(0, 0), [plan.force]
    ends = [
        plan.run.final,
        lgvi.simulate(CART, start, step=0.0037, duration=1.5, forces=forces).final,
        lgvi.resume(plan.run, CART, duration=2, forces=forces).final,
        lgvi.advance(CART, start, step=plan.step, steps=100, forces=forces),
    ]
    np.testing.assert_allclose([end[1:] for end in ends], [[1, 0]] * len(ends), atol=1e-9)


def test_a_plan_is_saved_and_drawn_with_its_control(plan, tmp_path):
    plan.save(path := tmp_path / "plan.nc")
    np.testing.assert_array_equal(lgvi.load(path).observables["u"], [*plan.u, plan.u[-1]])
    for source in (plan, path):
        assert lgvi.plot(source).axes[0].get_ylabel() == "control u"


def test_a_limit_on_the_state():
    """Bryson and Denham's problem costs 4/(9·l) for a limit l below 1/6."""
    found = moved(
        (0, 1),
        target=lambda t, q, v: [q, v + 1],
        running_cost=lambda t, q, v, u: u**2 / 2,
        limits=lambda t, q, v, u: {"wall": 1 / 9 - q},
        intervals=45,
        steps=2,
    )
    assert found.cost == pytest.approx(4, rel=2e-3) and found.run.q.max() < 1 / 9 + 1e-9


def test_units_do_not_matter():
    for length, time in (1e7, 1e4), (1e-7, 1e-3):
        found = moved(target=CART.state(length, 0), duration=time)
        assert found.cost == pytest.approx(12 * length**2 / time**3, rel=2e-4)


def test_a_guess_that_runs_wild_does_not_loosen_the_answer():
    """Left alone, this grows by e¹⁵. To bring it to rest at its top costs 2ω³q₀², for ever."""
    model = Oscillator(stiffness=-9)
    options = {"force": push, "guess": 0, "running_cost": effort, "tries": 1}
    found = lgvi.optimal_control(
        model, model.state(1, 0), target=model.state(0, 0), duration=5, intervals=400, **options
    )
    assert found.cost == pytest.approx(54, rel=1e-3)


def test_a_target_out_of_reach_keeps_the_last_iterate():
    """Within these bounds, it can come to rest no further than 1/4 away."""
    with pytest.raises(
        lgvi.SimulationError, match=r"wider bounds.*the target by 0.75 in q"
    ) as caught:
        moved(bounds=(-1, 1))
    last = caught.value.plan
    assert last.status == "failed" and last.run is caught.value.trajectory
    assert moved(guess=last, intervals=50).cost == pytest.approx(12 / (1 - 1 / 50**2))


def test_ctrl_c_keeps_the_last_iterate(monkeypatch, capsys):
    update = IterationLog.update

    def interrupted(log, *args, **options):
        update(log, *args, **options)
        if log.iterations == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(IterationLog, "update", interrupted)
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            moved(bounds=(-4.5, 4.5), progress=True)
    finally:
        signal.signal(signal.SIGINT, earlier)
    last = caught.value.plan
    assert last.status == "interrupted" and last.iterations == 2 and last.u[0] > 1 > -1 > last.u[-1]
    assert "violation" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, -1)}, "bounds of u cross"),
        ({"bounds": 5}, "must be a pair"),
        ({"bounds": (np.zeros(2), 1)}, "shape of u"),
        ({"duration": (2, 1)}, "bounds of duration cross"),
        ({"duration": -1}, "must be positive"),
        ({"guess": np.zeros(7)}, r"shape \(7,\), from guess.*100 intervals"),
        ({"guess": np.zeros((100, 2))}, r"shape \(2,\), as guess has it"),
        ({"guess": [0], "force": lambda t, q, v, u: u[0] + u[1]}, "index 1 is out of bounds"),
        ({"guess": [0, 0], "force": lambda *x: x[3][0], "running_cost": None}, "have no effect"),
        ({"guess": np.nan}, "must be finite"),
        ({"steps": 10**9}, "of memory"),
        ({"target": 1.0}, "must be a State"),
        ({"force": lambda t, q, v: 0}, "positional argument"),
        ({"limits": lambda t, q, v, u: q > 0}, "signed numbers"),
        ({"final_cost": lambda t, q, v: jnp.ones(2)}, "must return a scalar"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(lgvi.InputError, match=message):
        moved(**options)


def test_a_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match=r"pip install .*\[control\]"):
        moved()


@pytest.mark.slow
def test_bilimoria_and_wie_through_half_a_turn():
    """About z alone it takes 3.5449. Betts's reorientation is in the manual."""
    body = RigidBody(inertia=[1, 1, 1])
    target = body.state(np.diag([-1, -1, 1]), REST)
    options = {"guess": REST, "bounds": (-1, 1), "duration": (1, 10), "target": target, "tries": 1}
    found = lgvi.optimal_control(
        body, body.state(np.eye(3), REST), force=push, final_cost=lambda t, q, v: t, **options
    )
    assert found.cost == pytest.approx(3.24308, rel=1e-3)
    np.testing.assert_allclose(flat(found.run.final[1:]), flat(target[1:]), atol=1e-6)


@pytest.mark.slow
def test_a_constrained_model_agrees_with_its_angle():
    class Bob(lgvi.MechanicalModel):
        group = lgvi.Euclidean(2)

        def kinetic_energy(self, t, q, v):
            return v @ v / 2

        def potential_energy(self, t, q):
            return G * q[1]

        def constraints(self, t, q):
            return {"rod": q @ q - 1}

    class Swing(Oscillator):
        def potential_energy(self, t, q):
            return -G * jnp.cos(q)

    options = {"guess": 0, "duration": 1, "running_cost": effort, "tries": 1}
    bob, swing = Bob(), Swing()
    tied = lgvi.optimal_control(
        bob,
        bob.state([0, -1], [0, 0]),
        force=lambda t, q, v, u: u * jnp.array([-q[1], q[0]]),
        target=bob.state([1, 0], [0, 0]),
        **options,
    )
    options |= {"target": swing.state(np.pi / 2, 0), "rule": rule_named("verlet-4")}
    free = lgvi.optimal_control(swing, swing.state(0, 0), force=push, **options)
    assert tied.cost == pytest.approx(free.cost, rel=2e-3)
