"""Ctrl-C within a jitted call, and the warning where `advance` falls back to XLA."""

import signal
import warnings

import jax
import numpy as np
import pytest
from jax.scipy.special import i0e
from systems import Oscillator

import lgvi
from lgvi._derivatives.tape import Tape


def end(stiffness):
    model = Oscillator(stiffness=stiffness)
    return lgvi.advance(model, model.state(1, 0), step=0.01, steps=100).q


@pytest.mark.parametrize("method", ["values", "cotangents"])
def test_ctrl_c_within_a_jitted_gradient_is_a_keyboard_interrupt(method, monkeypatch):
    gradient, earlier = jax.jit(jax.value_and_grad(end)), signal.getsignal(signal.SIGINT)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for _ in range(3):  # later calls take a faster way through JAX, with another error
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                patch.setattr(Tape, method, lambda *_: signal.raise_signal(signal.SIGINT))
                jax.block_until_ready(gradient(1.0))
            assert gradient(1.0)[1] == pytest.approx(-np.sin(1) / 2, abs=1e-4)
    finally:
        signal.signal(signal.SIGINT, earlier)


def test_advance_warns_as_a_run_does_of_what_the_native_engine_lacks():
    class Bessel(Oscillator):
        def potential_energy(self, t, q):
            return i0e(q)

    model, start = Bessel(), lgvi.State(0.0, 1.0, 0.0)
    with pytest.warns(UserWarning, match=r"does not support.*bessel_i.*slower jax") as caught:
        fallen_back = lgvi.advance(model, start, step=0.1)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        assert lgvi.advance(model, start, step=0.1, engine="jax").q == fallen_back.q
