"""The hook `cautions`, by which a model or a force warns of its own limits and the run goes on."""

import warnings

import jax.numpy as jnp
import pytest
from systems import assert_identical

import lgvi


class Drift(lgvi.MechanicalModel):
    group = lgvi.Euclidean()

    def kinetic_energy(self, t, q, v):
        return v**2 / 2

    def potential_energy(self, t, q):
        return 0 * q


class Wary(Drift):
    reach: float = 1.005

    def cautions(self, t, q, v):
        return {"it is far.": self.reach - jnp.abs(q), "it is fast.": 2 - jnp.abs(v)}


class Calm(lgvi.Force):
    def __call__(self, model, t, q, v):
        return 0 * v

    def cautions(self, model, t, q, v):
        return {"it is late.": 2.505 - t}


FAR, LATE = (
    f"The results from t = {t} may be false: it is {x}." for t, x in [(1.01, "far"), (2.51, "late")]
)
START = lgvi.State(0.0, 0.0, 1.0)


def simulate(model, duration=3, step=0.01, **options):
    with warnings.catch_warnings(action="ignore", category=lgvi.AccuracyWarning):
        return lgvi.simulate(model, START, step=step, duration=duration, **options)


@pytest.mark.parametrize("save_every", [1, 1000])
def test_each_is_given_once_with_its_time_and_the_run_goes_on(save_every):
    options = {"step": 0.01, "duration": 3, "save_every": save_every, "forces": [Calm()]}
    with pytest.warns(lgvi.AccuracyWarning):
        run = lgvi.simulate(Wary(), START, **options)
    assert (run.warnings, run.status) == ((FAR, LATE), "finished")
    assert run.q[-1] == pytest.approx(3)


@pytest.mark.filterwarnings("ignore::lgvi.AccuracyWarning")
@pytest.mark.parametrize("pause", [0.9, 1.1, 2.0])
def test_a_pause_changes_nothing(pause):
    first = simulate(Wary(), pause, forces=[Calm()])
    assert first.warnings == (FAR,) * (pause > 1)
    whole = lgvi.resume(first, Wary(), duration=3, forces=[Calm()])
    assert whole.warnings == (FAR, LATE)
    assert_identical(whole, simulate(Wary(), forces=[Calm()]))


def test_one_is_given_at_the_start_and_under_a_tolerance_and_for_a_held_force():
    (at_once,) = simulate(Wary(reach=-1.0), 0, forces=[Calm()]).warnings
    assert at_once == "The results from t = 0 may be false: it is far."
    assert len(simulate(Wary(), step=None, tolerance=1e-6).warnings) == 1
    assert simulate(Drift(), forces=[lgvi.Held(Calm())]).warnings == (LATE,)


def test_none_is_given_for_what_would_happen_past_the_end():
    assert not simulate(Wary(), 1, forces=[Calm()]).warnings


def test_a_field_or_another_method_of_that_name_is_no_hook():
    class WithField(Drift):
        cautions: float = -1.0

    class WithMethod(Drift):
        def cautions(self):
            return {"never.": -1.0}

    assert not simulate(WithField()).warnings + simulate(WithMethod()).warnings


def test_a_truth_value_is_refused():
    class Mistaken(Drift):
        def cautions(self, t, q, v):
            return {"it is far.": q > 1}

    with pytest.raises(lgvi.InputError, match="signed numbers"):
        simulate(Mistaken())
