"""The scheme of Lee, Leok and McClamroch, for any mechanical model."""

from .. import _trees
from .._mechanics import MechanicalModel, Model
from .._tracing.repeats import without_repeats
from ..typing import Configuration, Element, Scalar, Velocity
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
        half, chord = self.chart.chord(path.x)
        return self._at_middle(path, self.model.group.compose(path.q, half), chord)

    def action_from(self, start: Velocity, path: Path) -> Scalar:
        return self._at_middle(path, *self.chart.midway(path.q, path.x, start))

    def _at_middle(self, path: Path, q: Configuration, chord: Velocity) -> Scalar:
        model, h = self.model, path.h
        middle = path.t + h / 2, q, _trees.scale(1 / h, chord)
        if is_separable(model):
            return h * without_repeats(model.kinetic_energy, *middle)
        # A term added to the Lagrangian itself, such as a magnetic one, is taken along with T.
        return h * without_repeats(
            lambda *x: model.lagrangian(*x) + model.potential_energy(*x[:2]), *middle
        )

    def end_potential(self, t: Scalar, q: Configuration) -> Scalar:
        return without_repeats(self.model.potential_energy, t, q)
