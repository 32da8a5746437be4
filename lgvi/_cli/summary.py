"""What is reported of a run. It is gathered block by block, so it needs no whole trajectory."""

import json
from typing import Any

import jax
import numpy as np

from .._groups import LieGroup
from .._results import Sample
from .tables import aligned

_LONGEST_SHOWN = 3  # entries of an observable, in the readable form


class Summary:
    def __init__(self, group: LieGroup) -> None:
        self._group = group
        self._initial_energy: float | None = None
        self._energy_error = self._orthogonality_error = 0.0
        self._minimum: dict[str, float] = {}
        self._maximum: dict[str, float] = {}

    def add(self, samples: Sample) -> None:
        if not len(samples.t):
            return
        if self._initial_energy is None:
            self._initial_energy = float(samples.energy[0])
        self._last = jax.tree.map(lambda values: values[-1], samples)
        error = abs(samples.energy - self._initial_energy - samples.work)
        self._energy_error = error.max(initial=self._energy_error)
        for R in self._group._rotations(samples.q):
            error = np.linalg.norm(np.eye(3) - R.mT @ R, axis=(-2, -1))
            self._orthogonality_error = error.max(initial=self._orthogonality_error)
        for name, values in samples.observables.items():
            if values.ndim == 1:
                self._minimum[name] = values.min(initial=self._minimum.get(name, np.inf))
                self._maximum[name] = values.max(initial=self._maximum.get(name, -np.inf))

    def report(self, **circumstances: Any) -> dict[str, Any]:
        return {
            **circumstances,
            "t": self._last.t,
            "steps": int(self._last.steps),
            "initial_energy": self._initial_energy,
            "final_energy": self._last.energy,
            "work": self._last.work,
            "max_energy_error": self._energy_error,
            "max_orthogonality_error": self._orthogonality_error,
            "final": dict(self._last.observables),
            "minimum": self._minimum,
            "maximum": self._maximum,
        }


def as_json(report: dict[str, Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, float | np.ndarray):
            return np.where(np.isfinite(value), np.asarray(value, object), None).tolist()  # type: ignore[call-overload]
        return value

    return json.dumps(plain(report), allow_nan=False)


def as_text(name: str, report: dict[str, Any]) -> str:
    energy, error = report["initial_energy"], report["max_energy_error"]
    relative = f" ({error / abs(energy):.2g} of the initial energy)" if energy else ""
    status = report["status"] + (f" ({report['reason']})" if report["status"] == "stopped" else "")
    figures = [
        ("initial energy", f"{energy:.12g} J"),
        ("change of energy", f"{report['final_energy'] - energy:.6g} J"),
        ("work done", f"{report['work']:.6g} J"),
        ("largest energy error", f"{error:.3g} J{relative}"),
        ("largest orthogonality error", f"{report['max_orthogonality_error']:.3g}"),
        (
            f"time on the {report['engine']} engine",
            f"{report['compile_seconds']:.2f} s to compile, {report['run_seconds']:.2f} s to run",
        ),
    ]
    observables: list[tuple[str, ...]] = []
    for key, value in report["final"].items():
        if key in report["minimum"]:
            numbers = value, report["minimum"][key], report["maximum"][key]
            observables.append((key, *(f"{number:.10g}" for number in numbers)))
        elif value.size <= _LONGEST_SHOWN:
            observables.append((key, f"[{', '.join(f'{x:.10g}' for x in value.flat)}]"))
    parts = [
        f"{name}: {status} at t = {report['t']:.10g} s, after {report['steps']:,} steps",
        aligned(figures, indent=2),
    ]
    if observables:
        parts.append(aligned([("observable", "final", "minimum", "maximum"), *observables], 2))
    return "\n\n".join(parts)
