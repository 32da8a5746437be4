"""Tests the warnings about methods that look like hooks of a model, but are never called."""

import re

import pytest
from systems import Oscillator

import lgvi

START, OPTIONS = lgvi.State(0.0, 1.0, 0.0), {"step": 0.01, "duration": 0.1}


@pytest.mark.parametrize(
    ("name", "hook"),
    [
        ("forces", "force(t, q, v)"),
        ("external_force", "force(t, q, v)"),
        ("constraint", "constraints(t, q)"),
        ("constraints", "constraints(self, t, q)"),
        ("limit", "limits(t, q, v)"),
    ],
)
def test_a_run_keeps_the_warning(name, hook):
    model = type("Mine", (Oscillator,), {name: lambda self, t, q, v: -v})()
    with pytest.warns(lgvi.AccuracyWarning, match=re.escape(hook)) as issued:
        run = lgvi.simulate(model, START, **OPTIONS)
    assert len(issued) == 1 and run.warnings == (str(issued[0].message),)


def test_every_way_of_stepping_warns():
    model = type("Mine", (Oscillator,), {"forces": lambda self, t, q, v: -v})()
    with pytest.warns(lgvi.AccuracyWarning, match="Mine.forces is never called"):
        lgvi.advance(model, START, step=0.01)
    with pytest.warns(lgvi.AccuracyWarning, match="Mine.forces is never called"):
        lgvi.Stepper(model, step=0.01)
    with pytest.warns(lgvi.AccuracyWarning):
        runs = lgvi.simulate_many([model] * 2, [START] * 2, **OPTIONS)
    assert [len(run.warnings) for run in runs] == [1, 1]
    with pytest.warns(lgvi.AccuracyWarning):
        assert len(lgvi.resume(runs[0], model, duration=0.2).warnings) == 1


def test_a_helper_gets_no_warning():
    class Helped(Oscillator):
        def forces(self, q):
            return self.stiffness * q

        def potential_energy(self, t, q):
            return self.forces(q) * q / 2

    assert not lgvi.simulate(Helped(), START, **OPTIONS).warnings


def test_a_force_with_a_misnamed_hook_gets_a_warning():
    class Burn(lgvi.Force):
        breakpoint = (0.53, 0.57)

        def __call__(self, model, t, q, v):
            return 0.0

    with pytest.warns(lgvi.AccuracyWarning, match=r"Burn\.breakpoint is never called"):
        lgvi.Stepper(Oscillator(), step=0.1, forces=[Burn()])
