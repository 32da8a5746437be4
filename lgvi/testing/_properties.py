"""Base classes that give a model, or a group, its property tests under pytest."""

from collections.abc import Callable, Sequence
from typing import Any

from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from .._groups import LieGroup
from .._mechanics import Force, Model, State
from ..typing import Velocity
from ._flow import Rule
from ._laws import group_law_errors
from ._neighbourhood import Neighbourhood
from ._strategies import states_in, velocities
from ._verdicts import TOLERANCE, Examiner, Verdict


def _for_all(strategy: st.SearchStrategy[Any], examples: int, test: Callable[[Any], None]) -> None:
    # The first example compiles, so no time limit makes sense.
    seeded = settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate, Phase.shrink],  # tracing lines to explain a failure is slow
        report_multiple_bugs=False,
        suppress_health_check=[HealthCheck.too_slow, HealthCheck.large_base_example],
    )
    seeded(given(strategy)(test))()


class ModelProperties:
    """Subclass it, under a name that starts with `Test`, and set `model`.

    Attributes:
        step: By default, one that resolves the model's fastest mode.
        rule: By default the model's. A function `(model, state, step) -> State` tests any method.
        forces: Added to the model's own in the test of the balances. The others run without forces.
        states: A strategy of your own. By default, states around `model.initial_state()`.
        examples: How many states each test draws.
        tolerance: For the measures that should be round-off.
    """

    model: Model
    step: float | None = None
    rule: Rule = None
    forces: Sequence[Force] = ()
    states: st.SearchStrategy[State] | None = None
    examples: int = 20
    tolerance: float = TOLERANCE

    def test_declared_symmetries_are_symmetries(self) -> None:
        self._holds(Examiner.symmetries)

    def test_symplectic(self) -> None:
        self._holds(Examiner.symplecticity)

    def test_momentum_is_kept(self) -> None:
        self._holds(Examiner.momentum)

    def test_reversible_if_symmetric(self) -> None:
        self._holds(Examiner.reversibility)

    def test_order(self) -> None:
        self._holds(Examiner.order)

    def test_energy_and_momentum_balance(self) -> None:
        self._holds(Examiner.balances)

    def test_group_laws(self) -> None:
        _obeys_laws(self.model.group, self.examples, GroupProperties.tolerance)

    def _holds(self, judge: Callable[[Examiner, State], list[Verdict]]) -> None:
        rule = getattr(self.rule, "__func__", self.rule)  # a function here would be bound to self
        step, strategy = self.step, self.states
        if step is None or strategy is None:
            neighbourhood = Neighbourhood(self.model, None, step, rule)
            step = neighbourhood.suitable_step() if step is None else step
            strategy = states_in(neighbourhood) if strategy is None else strategy
        examiner = Examiner(self.model, step, rule, self.forces, self.tolerance)

        def holds_at(state: State) -> None:
            failures = [v.failure(state) for v in judge(examiner, state) if not v.passed]
            if failures:
                raise AssertionError("\n".join(failures))

        _for_all(strategy, self.examples, holds_at)


class GroupProperties:
    """Subclass it, under a name that starts with `Test`, and set `group`."""

    group: LieGroup
    examples: int = 100
    tolerance: float = 1e-10

    def test_group_laws(self) -> None:
        _obeys_laws(self.group, self.examples, self.tolerance)


def _obeys_laws(group: LieGroup, examples: int, tolerance: float) -> None:
    def obeyed_at(uvw: tuple[Velocity, ...]) -> None:
        errors = group_law_errors(group, *uvw).items()
        broken = [f"{law} is off by {error:.3g}" for law, error in errors if not error <= tolerance]
        if broken:
            raise AssertionError(f"In {group!r}, at u, v, w = {uvw}:\n" + "\n".join(broken))

    _for_all(st.tuples(*[velocities(group)] * 3), examples, obeyed_at)
