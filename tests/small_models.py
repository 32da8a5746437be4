"""Models as a newcomer would write them. The tests share them, and so their compilations."""

import re

import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi._plugins.registry import look_up

G = 9.81


class Ball(lgvi.MechanicalModel):
    group = lgvi.Euclidean(3)

    def kinetic_energy(self, t, q, v):
        return v @ v / 2

    def potential_energy(self, t, q):
        return G * q[2]


class Orbit(lgvi.MechanicalModel):
    group = lgvi.Euclidean(2)

    def kinetic_energy(self, t, q, v):
        return v @ v / 2

    def potential_energy(self, t, q):
        return -1 / jnp.linalg.norm(q)

    def initial_state(self, eccentricity=0.0):
        """At the far point, with a semi-major axis of 1."""
        far = 1 + eccentricity
        return self.state([far, 0], [0, np.sqrt(2 / far - 1)])


class Load(lgvi.Force):
    of: object

    def __call__(self, model, t, q, v):
        return self.of(t, q, v)


def time_in(message):
    return float(re.search(r"t = (-?[\d.]+\d)", str(message))[1])


def step_offered(message):
    return float(re.search(r"a step of (\S+) should work", str(message))[1])


def rule_named(name):
    return look_up("rule", name)


def bounce(restitution, floor=0.0, direction=-1):
    return lgvi.Event(
        lambda t, q, v: q[2] - floor,
        direction=direction,
        then=lambda t, q, v: (q, v.at[2].multiply(-restitution)),
    )
