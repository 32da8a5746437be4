"""The paper's discrete Lagrangian as printed: an example of a rule written by hand."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import lgvi
from lgvi.typing import Array, Configuration, Covector, Element, Scalar

from .geometry import dot
from .parts import Body, Reel
from .string_model import Parts
from .tethered_spacecraft import TetheredSpacecraft


def _rotational(J: jax.Array, F: jax.Array) -> jax.Array:
    """tr[(I − F)·J_d], which is h² times the kinetic energy of the turn F."""
    return jnp.trace((np.eye(3) - F) @ (jnp.trace(J) / 2 * np.eye(3) - J))


def _lump_shift(body: Body, reel: Reel, q: Configuration, f: Element) -> tuple[Array, Array]:
    """The paper's R(F − I)ρ for the arm ρ, and the change over the step of the lump's offset."""
    R, F = q[body.key("attitude")], f[body.key("attitude")]
    arm, (share,) = body.arm(q, reel), body.shares(q)
    (after,) = body.shares({"deployed_length": q["deployed_length"] + f["deployed_length"]})
    swing = body.arm({body.key("attitude"): R @ (F - np.eye(3))}, reel)
    return swing, after * swing + (after - share) * arm


class Published(lgvi.DiscreteLagrangian):
    """The scheme of Lee, Leok and McClamroch to the letter, for the tethered spacecraft.

    With a locked reel it is `Verlet`. With a free one it is only first order, as it takes masses
    and forces at the start of the step, and its M³ leaves out the stretch of the tether.
    """

    order = 1
    symmetric = False

    def __call__(
        self, model: lgvi.Model, t: Scalar, h: Scalar, q: Configuration, f: Element
    ) -> Scalar:
        if not isinstance(model, TetheredSpacecraft):
            raise lgvi.InputError(
                f"The rule 'published' is for the tethered spacecraft, not {type(model).__name__}. "
                "Use 'verlet', which is the same scheme for any model."
            )
        if model._loose:
            raise lgvi.InputError("The rule 'published' is for a whole tether. Use 'verlet'.")
        if model.reel == "commanded":
            raise lgvi.InputError("The rule 'published' has no commanded reel. Use 'verlet'.")
        for method in ("lagrangian", "kinetic_energy", "material_velocities"):
            if getattr(type(model), method) is not getattr(TetheredSpacecraft, method):
                raise lgvi.InputError(
                    "The rule 'published' has the paper's kinetic energy written in, and would "
                    f"ignore {type(model).__name__}.{method}. Use 'verlet'."
                )
        parts = model.parts()
        at_exit, base = self._base(parts, q, f)
        at_end, body = self._body(parts, q, f)
        dr = jnp.vstack([at_exit, f["inner_nodes"], at_end])
        T = (base + self._tether(parts, q, dr, ds=-f["deployed_length"]) + body) / h**2
        V = model.potential_energy
        return h * T - h / 2 * V(t, q) - h / 2 * V(t + h, model.group.compose(q, f))

    def discrete_forces(
        self,
        model: lgvi.Model,
        force: Callable[..., Covector],
        t: Scalar,
        h: Scalar,
        q: Configuration,
        f: Element,
    ) -> tuple[Covector, Covector]:
        """U_d and Q_d: the whole impulse acts at the start."""
        v = jax.tree.map(lambda chord: chord / h, model.group.chord(f)[1])
        return jax.tree.map(lambda part: h * part, force(t, q, v)), model.group.zero()

    def _base(self, parts: Parts[Body], q: Configuration, f: Element) -> tuple[Array, Scalar]:
        """The increment of the exit point, and h² times the kinetic energy."""
        base, reel, *_ = parts
        swing, shift = _lump_shift(base, reel, q, f)
        dx, ds = f["base_lump"] - shift, -f["deployed_length"]
        translation = base.carried_mass(q) * dot(dx, dx) / 2 + reel.inertia(q) * ds**2 / 2
        return dx + swing, translation + _rotational(base.inertia, f["base_attitude"])

    def _body(self, parts: Parts[Body], q: Configuration, f: Element) -> tuple[Array, Scalar]:
        """The increment of the tether's end, and h² times the kinetic energy."""
        _, reel, _, body, _ = parts
        swing, shift = _lump_shift(body, reel, q, f)
        dr = f["body_lump"] + (swing - shift)
        translation = body.mass * dot(dr, dr / 2 - swing)
        return dr, translation + _rotational(body.inertia, f["body_attitude"])

    def _tether(self, parts: Parts[Body], q: Configuration, dr: Array, ds: Scalar) -> Scalar:
        N, mu, l = parts.reel.elements, parts.reel.linear_density, parts.reel.element_length(q)
        a, r = np.arange(1, N + 1), parts.string.nodes(q)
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
