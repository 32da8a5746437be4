"""The paper's discrete Lagrangian as printed: an example of a rule written by hand."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lgvi

from .geometry import dot
from .tethered_spacecraft import TetheredSpacecraft


def _rotational(J: jax.Array, F: jax.Array) -> jax.Array:
    """tr[(I − F)·J_d], which is h² times the kinetic energy of the turn F."""
    return jnp.trace((np.eye(3) - F) @ (jnp.trace(J) / 2 * np.eye(3) - J))


class Published(lgvi.DiscreteLagrangian):
    """The scheme of Lee, Leok and McClamroch to the letter, for the tethered spacecraft.

    With a locked reel it is `Verlet`. With a free one it is only first order, as it takes masses
    and forces at the start of the step, and its M³ leaves out the stretch of the tether.
    """

    order = 1
    symmetric = False

    def __call__(self, model: Any, t: Any, h: Any, q: Any, f: Any) -> Any:
        if not isinstance(model, TetheredSpacecraft):
            raise lgvi.InputError(
                f"The rule 'published' is for the tethered spacecraft, not {type(model).__name__}. "
                "Use 'verlet', which is the same scheme for any model."
            )
        for method in (
            "lagrangian",
            "kinetic_energy",
            "rigid_kinetic_energy",
            "string_kinetic_energy",
        ):
            if getattr(type(model), method) is not getattr(TetheredSpacecraft, method):
                raise lgvi.InputError(
                    "The rule 'published' has the paper's kinetic energy written in, and would "
                    f"ignore {type(model).__name__}.{method}. Use 'verlet'."
                )
        T = (self._base(model, q, f) + self._tether(model, q, f) + self._body(model, q, f)) / h**2
        V = model.potential_energy
        return h * T - h / 2 * V(t, q) - h / 2 * V(t + h, model.group.compose(q, f))

    def discrete_forces(
        self, model: Any, force: Any, t: Any, h: Any, q: Any, f: Any
    ) -> tuple[Any, Any]:
        """U_d and Q_d: the whole impulse acts at the start."""
        v = jax.tree.map(lambda chord: chord / h, model.group.chord(f)[1])
        return jax.tree.map(lambda part: h * part, force(t, q, v)), model.group.zero()

    def _base(self, model: TetheredSpacecraft, q: Any, f: Any) -> Any:
        dx, ds = f["base_position"], -f["deployed_length"]
        translation = model.carried_mass(q) * dot(dx, dx) / 2 + model.reel_mass(q) * ds**2 / 2
        return translation + _rotational(model.base_inertia, f["base_attitude"])

    def _tether(self, model: TetheredSpacecraft, q: Any, f: Any) -> Any:
        N, mu, l = model.elements, model.linear_density, model.element_length(q)
        a, r, ds = np.arange(1, N + 1), model.nodes(q), -f["deployed_length"]
        swing = q["base_attitude"] @ (f["base_attitude"] - np.eye(3)) @ model.exit_point
        dr = jnp.concatenate([(f["base_position"] + swing)[None], f["nodes"]])
        first, second, back = dr[:-1], dr[1:], r[:-1] - r[1:]

        M1, M12 = mu * l / 3, mu * l / 6
        M3 = mu * l / 3 * (3 * N**2 + 3 * N + 1 - 6 * N * a - 3 * a + 3 * a**2) / N**2
        M23 = mu / 6 * ((1 + 3 * N - 3 * a) / N)[:, None] * back
        M31 = mu / 6 * ((2 + 3 * N - 3 * a) / N)[:, None] * back
        return jnp.sum(
            M1 / 2 * (dot(first, first) + dot(second, second))
            + M3 / 2 * ds**2
            + M12 * dot(first, second)
            + ds * (dot(M23, second) + dot(M31, first))
        )

    def _body(self, model: TetheredSpacecraft, q: Any, f: Any) -> Any:
        dr, F = f["nodes"][-1], f["body_attitude"]
        swing = q["body_attitude"] @ (F - np.eye(3)) @ model.body_center
        return model.body_mass * dot(dr, dr / 2 + swing) + _rotational(model.body_inertia, F)
