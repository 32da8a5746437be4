"""Hands a program to Ipopt, as CasADi's wheels ship it."""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .program import Program

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or a stray ipopt.opt would count
    "nlp_scaling_method": "none",
    "bound_relax_factor": 0.0,  # a plan must replay as it is, within its bounds
    "tol": 1e-8,
    "constr_viol_tol": 1e-11,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-8,
}
SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")


class Outcome(NamedTuple):
    status: str  # in Ipopt's words
    z: np.ndarray  # the last iterate
    error: BaseException | None  # that broke it off


def require_solver() -> ModuleType:
    try:
        import casadi
    except ImportError:
        raise ImportError(
            "optimal_control needs the solver Ipopt, which comes with lgvi's extra `control`. In "
            'lgvi\'s folder run pip install ".[control]", or anywhere, pip install casadi.'
        ) from None
    return casadi


class _Sparse:
    """Entries in any order, which may repeat, as CasADi's columns."""

    def __init__(self, entries: np.ndarray, is_wanted: np.ndarray, shape: tuple[int, int]) -> None:
        (rows, columns), self._is_wanted = entries[:, is_wanted], is_wanted
        places, self._slots = np.unique(columns * shape[0] + rows, return_inverse=True)
        starts = np.searchsorted(places, shape[0] * np.arange(shape[1] + 1))
        self.pattern = require_solver().Sparsity(
            *shape, starts.tolist(), (places % shape[0]).tolist()
        )

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._slots, values[self._is_wanted])


def solved(
    program: Program, z: np.ndarray, most: int, goes_on: Callable[[np.ndarray], bool]
) -> Outcome:
    """From z, in at most so many iterations, each of which is shown to `goes_on`."""
    casadi, size, count = require_solver(), len(z), program.conditions
    entries, pairs = program.jacobian_entries, program.hessian_entries
    gradient = _Sparse(entries[::-1] * [[1], [0]], entries[0] == 0, (size, 1))
    jacobian = _Sparse(entries - [[1], [0]], entries[0] > 0, (count, size))
    hessian = _Sparse(pairs, pairs[0] <= pairs[1], (size, size))
    errors: list[BaseException] = []
    last, slopes = z, (np.zeros(0), np.zeros(0))

    def jacobian_at(z: np.ndarray) -> np.ndarray:
        nonlocal slopes
        if not np.array_equal(z, slopes[0]):
            slopes = z, program.jacobian(z)
        return slopes[1]

    def must_stop(z: np.ndarray, *_: np.ndarray) -> list[np.ndarray]:
        nonlocal last
        last = z
        return [np.array([float(bool(errors) or not goes_on(z))])]

    def function(body: Callable[..., Sequence[np.ndarray]], given: list, found: list) -> object:
        return _callback(casadi, body, given, found, errors)

    functions = {
        "values": function(lambda z: np.split(program.values(z), [1]), [size], [1, count]),
        "grad_f": function(
            lambda z, _: (program.values(z)[:1], gradient(jacobian_at(z))),
            [size, 0],
            [1, gradient.pattern],
        ),
        "jac_g": function(
            lambda z, _: (program.values(z)[1:], jacobian(jacobian_at(z))),
            [size, 0],
            [count, jacobian.pattern],
        ),
        "hess_lag": function(
            lambda z, _, *weights: [hessian(program.hessian(z, np.concatenate(weights)))],
            [size, 0, 1, count],
            [hessian.pattern],
        ),
        "iteration_callback": function(must_stop, [size, 1, count, size, count, 0], [1]),
    }
    values, x = functions.pop("values"), casadi.MX.sym("z", size)
    quiet = dict.fromkeys(
        ("print_time", "show_eval_warnings", "calc_lam_p", "inputs_check", "error_on_fail"), False
    )
    options = functions | quiet | {"no_nlp_grad": True, "ipopt": _OPTIONS | {"max_iter": most}}
    solver = casadi.nlpsol("plan", "ipopt", dict(zip("xfg", (x, *values(x)), strict=True)), options)
    with _deferred_interrupts(errors), np.errstate(all="ignore"):
        found = solver(
            x0=z, lbx=program.bounds[0], ubx=program.bounds[1], lbg=0, ubg=program.greatest
        )
    status = solver.stats()["return_status"]
    return Outcome(
        status, found["x"].full().ravel() if status in SOLVED else last, next(iter(errors), None)
    )


def _callback(
    casadi: ModuleType,
    body: Callable[..., Sequence[np.ndarray]],
    given: list,
    found: list,
    errors: list[BaseException],
) -> object:
    """Its arguments and results are given by sizes or patterns. CasADi would swallow an error."""
    given, found = (
        [casadi.Sparsity.dense(x) if isinstance(x, int) else x for x in side]
        for side in (given, found)
    )

    def evaluate(_: object, arguments: Sequence[memoryview], results: Sequence[memoryview]) -> int:
        try:
            values = body(*(np.array(np.frombuffer(x or b"")) for x in arguments))
        except BaseException as error:
            errors.append(error)
            values = [np.nan] * len(results)
        for place, value in zip(results, values, strict=True):
            if place:
                np.frombuffer(place)[:] = value
        return 0

    members = {
        "get_n_in": lambda _: len(given),
        "get_n_out": lambda _: len(found),
        "get_sparsity_in": lambda _, i: given[i],
        "get_sparsity_out": lambda _, i: found[i],
        "has_eval_buffer": lambda _: True,
        "eval_buffer": evaluate,
    }
    callback = type("Function", (casadi.Callback,), members)()
    callback.construct("function", {})
    return callback


@contextmanager
def _deferred_interrupts(errors: list[BaseException]) -> Iterator[None]:
    """Ctrl-C ends the iteration that it comes in. Raised within CasADi, it would be lost."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: errors.append(KeyboardInterrupt()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
