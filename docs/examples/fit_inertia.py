"""Recovers a pendulum's inertia from noisy attitudes, with `jax.grad` and `scipy.optimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import lgvi

RigidBody = lgvi.get_model("rigid-body")
TRUE_INERTIA = np.array([1.0, 2.8, 2.0])


def attitudes(inertia):
    """Ten of them, 0.1 s apart."""
    model = RigidBody(inertia=inertia, center_of_mass=[0.1, 0.2, -0.5])
    start = model.initial_state(angular_velocity=[0.5, -0.5, 0.4])
    return lgvi.rollout(model, start, step=0.01, steps=100, save_every=10).q[1:]


measured = attitudes(TRUE_INERTIA) + np.random.default_rng(0).normal(0, 1e-4, (10, 3, 3))


@jax.jit
@jax.value_and_grad
def misfit(log_inertia):  # the logarithm keeps the inertia positive
    return jnp.sum((attitudes(jnp.exp(log_inertia)) - measured) ** 2)


fit = scipy.optimize.minimize(misfit, np.log([2.0, 2.0, 2.0]), jac=True, tol=1e-10)
inertia = np.exp(fit.x)
print("fitted", inertia.round(3), "true", TRUE_INERTIA)
