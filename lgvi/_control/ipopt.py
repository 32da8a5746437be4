"""Hands a program to Ipopt, as CasADi's wheels ship it."""

from collections.abc import Callable, Sequence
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
_LOOSEN = (
    "Allow more time, wider bounds or more intervals, or ask less of the target and the limits."
)
_CAUSES = {
    "Infeasible_Problem_Detected": f"no controls near these meet all that is asked. {_LOOSEN}",
    "Restoration_Failed": f"the solver found no way to meet all that is asked. {_LOOSEN}",
    "Not_Enough_Degrees_Of_Freedom": "the target fixes more numbers than the controls have. Use "
    "more intervals.",
    "Maximum_Iterations_Exceeded": "the iterations ran out. Go on with guess=error.plan, or raise "
    "max_iterations.",
    "Diverging_Iterates": "the cost falls without end. Bound the controls, or give them a cost.",
    "Invalid_Number_Detected": "a step failed, or a cost, limit or target has no finite value or "
    "derivative. Use more steps or another guess, and write norm(u)**2 as u @ u.",
}
Function = Callable[..., Sequence[object]]  # one of CasADi's
Shapes = Sequence[object]  # for each argument or result, a size or one of its patterns


class Outcome(NamedTuple):
    status: str  # in Ipopt's words
    z: np.ndarray  # the last iterate
    error: BaseException | None  # that broke it off


def cause(status: str) -> str:
    """Of a failure, with its cure."""
    return _CAUSES.get(status) or (
        f"Ipopt says {status}. Try another guess, and see that the costs and the limits have two "
        "derivatives, as abs(u) has not."
    )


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

    def function(
        body: Callable[..., Sequence[np.ndarray]], given: Shapes, found: Shapes
    ) -> Function:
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
    with np.errstate(all="ignore"):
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
    given: Shapes,
    found: Shapes,
    errors: list[BaseException],
) -> Function:
    """CasADi would swallow an error, so it is noted."""
    given, found = (
        [casadi.Sparsity.dense(x) if isinstance(x, int) else x for x in side]
        for side in (given, found)
    )

    def evaluate(_: object, arguments: Sequence[memoryview], results: Sequence[memoryview]) -> int:
        try:
            values = body(*(np.array(np.frombuffer(x or b"")) for x in arguments))
        except BaseException as error:
            errors.append(error)
            values = [np.array(np.nan)] * len(results)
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
