"""The scheme of Lee, Leok and McClamroch, for any mechanical model."""

from typing import Any

from .. import _trees
from .._errors import InputError
from .._groups import Element, Velocity
from .._mechanics import MechanicalModel, Model
from .base import DiscreteLagrangian, Stages


def is_separable(model: Model) -> bool:
    """Whether the Lagrangian is T − V and nothing else."""
    return type(model).lagrangian is MechanicalModel.lagrangian


class Verlet(DiscreteLagrangian):
    """L_d = h·T(q_mid, v_chord) − h/2·(V(q) + V(q·f)).

    It is explicit in the potential, so a step is cheap, and stable while h·ω < 2 for the model's
    highest frequency ω.
    """

    order = 2
    symmetric = True

    def __call__(self, model: Any, t: Any, h: Any, q: Element, f: Element) -> Any:
        group, V = model.group, model.potential_energy
        ends = V(t, q) + V(t + h, group.compose(q, f))
        return Verlet._action(self, model, t, h, q, group._coordinates(f), ()) - h / 2 * ends

    def _action(self, model: Any, t: Any, h: Any, q: Element, x: Velocity, stages: Stages) -> Any:
        half, chord = model.group._chord(x)
        middle = t + h / 2, model.group.compose(q, half), _trees.scale(1 / h, chord)
        if is_separable(model):
            return h * model.kinetic_energy(*middle)
        # A term added to the Lagrangian itself, such as a magnetic one, is taken along with T.
        return h * (model.lagrangian(*middle) + model.potential_energy(*middle[:2]))

    def _end_potential(self, model: Any, t: Any, q: Element) -> Any:
        return model.potential_energy(t, q)

    def _require_suits(self, model: Model) -> None:
        if not isinstance(model, MechanicalModel):
            raise InputError(
                f"Verlet needs a kinetic and a potential energy, but {type(model).__name__}"
                " has only a Lagrangian. Subclass MechanicalModel, or use Midpoint()."
            )
