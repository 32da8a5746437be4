"""A request whose memory can be foreseen is refused at once, with its size and the limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from systems import Oscillator

import lgvi

MODEL, START = Oscillator(), lgvi.State(0.0, 1.0, 0.0)


class Particles(lgvi.Model):
    group = lgvi.Euclidean(200_000)

    def lagrangian(self, t, q, v):
        return (v @ v - q @ q) / 2


def path(q, steps):
    return lgvi.rollout(MODEL, lgvi.State(0.0, q, 0.0), step=0.1, steps=steps)


def run(**options):
    return lgvi.simulate(MODEL, START, step=1, duration=1e13, **options)


# Each is so large that, unchecked, its first allocation fails and takes nothing from the machine.
REQUESTS = {
    "A rollout of 10,000,000,000,001 states": lambda: path(1.0, 10**13),
    "A batch of 10,000,000 runs": lambda: jax.vmap(lambda q: path(q, 10**6))(jnp.ones(10**7)),
    "The tape of": lambda: lgvi.advance(MODEL, START, step=0.1, steps=10**24),
    "save_at, with 10,000,000,000,000 numbers": lambda: run(save_at=range(10**13)),
    "breakpoints, with": lambda: run(breakpoints=range(10**30)),
    "matrix of side 400,000": lambda: lgvi.linearize(
        Particles(), lgvi.State(0.0, *np.zeros((2, 200_000))), step=0.1
    ),
}


@pytest.mark.parametrize("subject", REQUESTS)
def test_a_request_that_cannot_fit(subject):
    message = rf"{subject}.* needs about [\d,.]+ GB of memory, and the limit here is [\d,.]+ GB"
    with pytest.raises(lgvi.InputError, match=message):
        REQUESTS[subject]()


def test_a_range_that_fits_is_its_numbers():
    times = lgvi.simulate(MODEL, START, step=-0.1, duration=4, save_at=range(0, -5, -2)).t
    assert times.tolist() == [0, -2, -4]
