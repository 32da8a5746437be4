"""Solves a nonlinear program with Ipopt, the interior-point solver that CasADi's wheels ship.

CasADi is only the interface. It differentiates nothing: the values, the gradient, the Jacobian and
the Hessian all reach it as callbacks.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .motion import Motion
from .nlp import NLP
from .path_constraints import Dip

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
_SOLVED = ("Solve_Succeeded", "Solved_To_Acceptable_Level")
_LOOSEN = (
    "Allow more time, wider bounds or more intervals, or ask less of the target and the limits."
)
_CAUSES = {
    "Infeasible_Problem_Detected": f"no controls near these meet all that is asked. {_LOOSEN}",
    "Restoration_Failed": f"the solver found no way to meet all that is asked. {_LOOSEN}",
    "Maximum_Iterations_Exceeded": "the iterations ran out. Go on with guess=error.plan, or raise "
    "max_iterations.",
    "Diverging_Iterates": "the cost falls without end. Bound the controls, or give them a cost.",
    "Invalid_Number_Detected": "a step failed, or a cost, limit or target has no finite value or "
    "derivative. Use more steps or another guess, and write norm(u)**2 as u @ u.",
}
_SWITCHED_OFF = ("print_time", "show_eval_warnings", "calc_lam_p", "inputs_check", "error_on_fail")
Body = Callable[..., Sequence[np.ndarray]]  # from arrays to the nonzero entries of each result
Callback = Callable[..., Sequence[object]]  # a function of CasADi's
Shapes = Sequence[object]  # for each argument or result, a size or a sparsity pattern


class Solution(NamedTuple):
    """The last iterate of one solve, which is a local optimum if it `is_solved`.

    Attributes:
        motion: The iterate.
        cost: Its cost.
        violation: Its largest scaled violation of a constraint. It is infinite rather than NaN.
        status: Ipopt's return status.
        error: The exception that broke the solve off, if any did.
        dips: Where it still breaks its limits within a step, the lowest first.
    """

    motion: Motion
    cost: float
    violation: float
    status: str
    error: BaseException | None
    dips: Sequence[Dip] = ()

    @property
    def is_solved(self) -> bool:
        return self.status in _SOLVED


def explain(status: str) -> str:
    """Return the cause of a return status, and its cure."""
    return _CAUSES.get(status) or (
        f"Ipopt says {status}. Try another guess, and see that the costs and the limits have two "
        "derivatives, as abs(u) has not."
    )


def require_casadi() -> ModuleType:
    """Import CasADi, or raise an `ImportError` that says how to install it."""
    try:
        import casadi
    except ImportError:
        raise ImportError(
            "optimal_control needs the solver Ipopt, which comes with lgvi's extra `control`. In "
            'lgvi\'s folder run pip install ".[control]", or anywhere, pip install casadi.'
        ) from None
    return casadi


class _CompressedColumns:
    """Converts a sparse matrix from coordinate form to CasADi's compressed columns.

    Args:
        indices: The row and the column of each entry, in any order. Entries at one place add up.
        mask: Which of the entries to keep.
        shape: The shape of the matrix.
    """

    def __init__(self, indices: np.ndarray, mask: np.ndarray, shape: tuple[int, int]) -> None:
        rows, columns = indices[:, mask].tolist()
        self.pattern, slots = require_casadi().Sparsity.triplet(*shape, rows, columns, True)
        self._mask, self._slots = mask, np.array(slots, int)

    def __call__(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self._slots, entries[self._mask])


def solve(
    nlp: NLP, z: np.ndarray, max_iterations: int, should_continue: Callable[[np.ndarray], bool]
) -> Solution:
    """Run Ipopt from z. Each iterate is passed to `should_continue`, which may stop the solve."""
    casadi, n, m = require_casadi(), len(z), len(nlp.upper_limits)
    first, second = nlp.jacobian_indices, nlp.hessian_indices
    # Row 0 is the cost's gradient, which CasADi takes as a column, and the Hessian is symmetric.
    gradient = _CompressedColumns(first[::-1] * [[1], [0]], first[0] == 0, (n, 1))
    jacobian = _CompressedColumns(first - [[1], [0]], first[0] > 0, (m, n))
    hessian = _CompressedColumns(second, second[0] <= second[1], (n, n))
    jacobian_at = lru_cache(1)(lambda point: nlp.jacobian(np.frombuffer(point)))
    errors: list[BaseException] = []
    last = z

    def grad_f(z: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
        return [nlp.values(z)[:1], gradient(jacobian_at(z.tobytes()))]

    def jac_g(z: np.ndarray, _: np.ndarray) -> list[np.ndarray]:
        return [nlp.values(z)[1:], jacobian(jacobian_at(z.tobytes()))]

    def hess_lag(z: np.ndarray, _: np.ndarray, *multipliers: np.ndarray) -> list[np.ndarray]:
        return [hessian(nlp.hessian(z, np.concatenate(multipliers)))]

    def must_stop(z: np.ndarray, *_: np.ndarray) -> list[np.ndarray]:
        nonlocal last
        last = z
        return [np.array([float(bool(errors) or not should_continue(z))])]

    callback, x = partial(_callback, errors), casadi.MX.sym("z", n)
    values = callback(lambda z: np.split(nlp.values(z), [1]), [n], [1, m])
    options = dict.fromkeys(_SWITCHED_OFF, False) | {
        "grad_f": callback(grad_f, [n, 0], [1, gradient.pattern]),
        "jac_g": callback(jac_g, [n, 0], [m, jacobian.pattern]),
        "hess_lag": callback(hess_lag, [n, 0, 1, m], [hessian.pattern]),
        "iteration_callback": callback(must_stop, [n, 1, m, n, m, 0], [1]),
        "no_nlp_grad": True,
        "ipopt": _OPTIONS | {"max_iter": max_iterations},
    }
    solver = casadi.nlpsol("plan", "ipopt", dict(zip("xfg", (x, *values(x)), strict=True)), options)
    with np.errstate(all="ignore"):
        found = solver(x0=z, lbx=nlp.bounds[0], ubx=nlp.bounds[1], lbg=0, ubg=nlp.upper_limits)
    status = solver.stats()["return_status"]
    z = found["x"].full().ravel() if status in _SOLVED else last
    violation = np.nan_to_num(nlp.violation(z), nan=np.inf)
    return Solution(nlp.motion(z), nlp.cost(z), violation, status, next(iter(errors), None))


def _callback(errors: list[BaseException], body: Body, inputs: Shapes, outputs: Shapes) -> Callback:
    """Wrap `body` for CasADi. That would swallow an exception, so it is appended to `errors`."""
    casadi = require_casadi()

    def pattern(shape: object) -> object:
        return casadi.Sparsity.dense(shape) if isinstance(shape, int) else shape

    def evaluate(_: object, arguments: Sequence[memoryview], results: Sequence[memoryview]) -> int:
        try:
            values = body(*(np.array(np.frombuffer(x or b"")) for x in arguments))
        except BaseException as error:
            errors.append(error)
            values = [np.array(np.nan)] * len(results)
        for buffer, value in zip(results, values, strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = value
        return 0

    members = {
        "get_n_in": lambda _: len(inputs),
        "get_n_out": lambda _: len(outputs),
        "get_sparsity_in": lambda _, i: pattern(inputs[i]),
        "get_sparsity_out": lambda _, i: pattern(outputs[i]),
        "has_eval_buffer": lambda _: True,
        "eval_buffer": evaluate,
    }
    callback = type("Function", (casadi.Callback,), members)()
    callback.construct("function", {})
    return callback
