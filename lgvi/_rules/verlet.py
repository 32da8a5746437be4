"""The scheme of Lee, Leok and McClamroch, for any mechanical model."""

from .. import _trees
from .._mechanics import MechanicalModel, Model
from ..typing import Configuration, Element, Scalar
from .base import DiscreteLagrangian, Path, Scheme, SuitedModel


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

    def __call__(
        self, model: SuitedModel, t: Scalar, h: Scalar, q: Configuration, f: Element
    ) -> Scalar:
        scheme, V = VerletScheme(self, model), model.potential_energy
        ends = V(t, q) + V(t + h, model.group.compose(q, f))
        return scheme.action(Path(t, h, q, scheme.chart.coordinates(f))) - h / 2 * ends


class VerletScheme(Scheme):
    def action(self, path: Path) -> Scalar:
        model, (t, h, q, x, _) = self.model, path
        half, chord = self.chart.chord(x)
        middle = t + h / 2, model.group.compose(q, half), _trees.scale(1 / h, chord)
        if is_separable(model):
            return h * model.kinetic_energy(*middle)
        # A term added to the Lagrangian itself, such as a magnetic one, is taken along with T.
        return h * (model.lagrangian(*middle) + model.potential_energy(*middle[:2]))

    def end_potential(self, t: Scalar, q: Configuration) -> Scalar:
        return self.model.potential_energy(t, q)
