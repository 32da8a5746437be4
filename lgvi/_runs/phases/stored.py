"""Gives the phases of a resumed run the models that its stored records call for."""

from contextlib import suppress

from ..._errors import InputError
from ..._results import RunRecord
from .. import problem
from .phase import ResolvedPhase, in_phase


def phases_as_stored(phases: list[ResolvedPhase], records: list[RunRecord]) -> list[ResolvedPhase]:
    """Return the phases with the models that go on with a stored run, whose records these are.

    If that changes the last phase that has begun, the later ones follow it where they can.
    """
    adapted = list(phases)
    for i, (phase, record) in enumerate(zip(phases, records, strict=False)):
        with in_phase(phase.name):
            adapted[i] = phase._replace(system=problem.as_stored(phase.system, record.problem))
    if adapted[len(records) - 1].system is not phases[len(records) - 1].system:
        for i, phase in enumerate(phases[len(records) :], len(records)):
            with suppress(InputError):  # one that has not begun is free to differ
                system = problem.as_stored(phase.system, records[-1].problem)
                adapted[i] = phase._replace(system=system)
    return adapted
