"""A long run of the 3D pendulum beside RK4. Give a file name to save the picture."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import lgvi

STEP, EVERY, SAMPLES = 0.05, 100, 2000
model = lgvi.get_model("rigid-body")(inertia=[1, 2.8, 2], center_of_mass=[0, 0, 1])
start = model.initial_state(angular_velocity=[0.5, -0.5, 0.4])


def rates(y):
    """The rows of y are the attitude's, and then the angular momentum in the body frame."""
    R, momentum = y[:3], y[3]
    spin = jnp.linalg.solve(model.inertia, momentum)
    torque = jnp.cross(model.center_of_mass, R.T @ (model.mass * model.gravity))
    return jnp.vstack([jnp.cross(R, spin), jnp.cross(momentum, spin) + torque])


def rk4_step(_, y):
    k1 = rates(y)
    k2 = rates(y + STEP / 2 * k1)
    k3 = rates(y + STEP / 2 * k2)
    return y + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + rates(y + STEP * k3))


def errors_of(R, momentum):
    spin = np.linalg.solve(model.inertia, momentum.T).T
    energy = np.sum(momentum * spin, axis=1) / 2 + jax.vmap(model.potential_energy, (None, 0))(0, R)
    vertical = np.sum(R[:, 2] * momentum, axis=1)
    return {
        "energy error (J)": abs(energy - energy[0]),
        "momentum error (kg m²/s)": abs(vertical - vertical[0]),
        "‖I − RᵀR‖": np.linalg.norm(np.eye(3) - R.mT @ R, axis=(1, 2)),
    }


rule = lgvi.Composition(lgvi.Verlet(), 4)
duration = STEP * EVERY * SAMPLES
run = lgvi.simulate(model, start, step=STEP, duration=duration, rule=rule, save_every=EVERY)
_, rk4 = jax.lax.scan(
    lambda y, _: (jax.lax.fori_loop(0, EVERY, rk4_step, y), y),
    jnp.vstack([start.q, start.p]),
    length=SAMPLES + 1,
)
errors = {"verlet-4": errors_of(run.q, run.p), "RK4": errors_of(rk4[:, :3], rk4[:, 3])}
for method, by_name in errors.items():
    print(method, {name: f"{error.max():.1e}" for name, error in by_name.items()})

if __name__ == "__main__" and sys.argv[1:]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3), layout="constrained")
    for axes, name in zip(figure.subplots(1, 3), errors["RK4"], strict=True):
        for method, by_name in errors.items():
            axes.semilogy(run.t[1:], np.maximum.accumulate(by_name[name])[1:], label=method)
        axes.set(xlabel="time (s)", ylabel=f"largest {name}")
    axes.legend()
    figure.savefig(sys.argv[1], dpi=100)
