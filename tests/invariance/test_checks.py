"""Each check passes a sound problem, and fails one that lacks its property by a little."""

import functools
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import lgvi

from .cases import Case
from .combinations import Combination
from .comparison import check, compare
from .features import FEATURES
from .systems import SYSTEMS
from .tethers import draw_free
from .transformations import TRANSFORMATIONS, Effect


class Flaw(lgvi.Force):
    """A force with a term in each thing that differs between frames."""

    unit: float
    of_time: float = 0.0
    of_size: float = 0.0
    of_position: float = 0.0
    of_velocity: float = 0.0

    def __call__(self, model, t, q, v):
        terms = self.of_time, self.of_size, self.of_position, self.of_velocity
        values = t, model.size, q["x"] / model.size, v["x"]
        return {"x": self.unit * sum(a * jnp.tanh(x) for a, x in zip(terms, values, strict=True))}


def fails(case, name):
    transformation = TRANSFORMATIONS[name]
    changed = transformation.apply(case, np.random.default_rng(0))
    return not compare(case, changed, transformation).passes


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("origin of time", "of_time"),
        ("units", "of_size"),
        ("shifted frame", "of_position"),
        ("moving frame", "of_velocity"),
    ],
)
def test_a_faint_force_that_depends_on_the_frame_is_found(name, term, monkeypatch):
    def flaw(size, problem, rng):
        problem.add("forces", [Flaw(unit=problem.frame.factor("N"), **{term: size})])

    for size in (0.0, 1e-5):
        monkeypatch.setitem(FEATURES, feature := f"{term} of {size}", functools.partial(flaw, size))
        assert fails(Case("pair", "verlet", "fixed step", (feature,)), name) == bool(size)


@pytest.mark.parametrize(
    ("effect", "error"),
    [(Effect.NONE, 1e-14), (Effect.ROUNDS, 1e-10), (Effect.RESTATES, 1e-10), (Effect.SPLITS, 2e-2)],
)
def test_a_run_that_starts_a_little_too_fast_is_found(effect, error, monkeypatch):
    flawed = TRANSFORMATIONS["units"]._replace(
        apply=lambda case, rng: replace(case, nudge=error), effect=effect
    )
    monkeypatch.setitem(TRANSFORMATIONS, "flawed", flawed)
    assert fails(Case("pair", "verlet", "fixed step"), "flawed")


@pytest.mark.slow
def test_the_false_torque_of_the_published_tether_is_found(monkeypatch):
    published = functools.partial(draw_free, formulation="published")
    monkeypatch.setitem(SYSTEMS, "published", SYSTEMS["tether"]._replace(draw=published))
    combination = Combination(0, "published", "verlet", "fixed step", (), ())
    assert not check(combination, "shifted frame", 4)
    assert len(check(combination, "moving frame", 4)) == 4
