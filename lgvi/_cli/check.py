"""`lgvi check`."""

import argparse
import sys

from .._dynamics.constraints import constraints_of
from .._dynamics.constraints.projection import jacobian, null_space
from .._errors import InputError, SimulationError
from .._mechanics import Model, State
from .._plugins.registry import get_model, look_up
from .._solver.system import checked_step
from .._waiting import long_task
from ..testing._neighbourhood import Neighbourhood
from ..testing._verdicts import Examiner, Verdict
from .tables import format_table

_STATES = 5
_PROPERTIES = ("symmetries", "symplecticity", "momentum", "reversibility", "order", "balances")


def add_commands(commands: "argparse._SubParsersAction") -> None:
    check = commands.add_parser("check", help="measure a model's geometric properties")
    check.add_argument("model", help="a registered model's name; see lgvi list")
    check.add_argument("--rule", help="the integrator (default: the model's)")
    check.add_argument(
        "--step", type=float, metavar="SECONDS", help="default: from its frequencies"
    )
    check.set_defaults(command=_check)


def _default_model(name: str) -> Model:
    model = get_model(name)
    try:
        return model()
    except TypeError as error:
        raise InputError(f"{error} lgvi check needs every field to have a default.") from None


def _check(options: argparse.Namespace) -> int:
    model = _default_model(options.model)
    rule = None if options.rule is None else look_up("rule", options.rule)
    step = None if options.step is None else checked_step(options.step)
    worst: dict[str, tuple[Verdict, State]] = {}
    try:
        with long_task("choosing the states and the step"):
            neighbourhood = Neighbourhood(model, None, step, rule)
            examiner = Examiner(model, step or neighbourhood.suitable_step(), rule)
            states = neighbourhood.samples(_STATES)
        for name in _PROPERTIES:
            with long_task(f"measuring {name}"):
                for state in states:
                    for verdict in getattr(examiner, name)(state):
                        earlier = worst.get(verdict.name, (verdict, state))
                        worst[verdict.name] = max(earlier, (verdict, state), key=_badness)
    except SimulationError as error:
        print(f"lgvi: error: {error}", file=sys.stderr)
        return 1

    rows = [
        (v.name, f"{v.value:.3g}", v.bound, "pass" if v.passed else "FAIL")
        for v, _ in worst.values()
    ]
    print(
        f"{options.model}: {examiner.rule!r}, step {examiner.step:g}, worst of {_STATES} states\n"
    )
    if constraints_of(model):
        G = jacobian(model, *states[0][:2])
        free = null_space(G).shape[1]
        print(f"  {len(G)} constraints of rank {G.shape[1] - free}; degrees of freedom: {free}\n")
    print(format_table([("measure", "value", "limit", "result"), *rows], indent=2))
    failures = [verdict.failure(state) for verdict, state in worst.values() if not verdict.passed]
    for failure in failures:
        print(f"\nThe {failure}", file=sys.stderr)
    return 1 if failures else 0


def _badness(pair: tuple[Verdict, State]) -> tuple[bool, float]:
    verdict = pair[0]
    return not verdict.passed, -verdict.value if verdict.at_least else verdict.value
