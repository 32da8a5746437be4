"""Transcribes a control problem into a nonlinear program (NLP), by multiple shooting.

The variables are the state xₖ at each node, the control uⱼ over each interval, and the duration T.
With Φ for one step of the integrator and j for the interval of step k, the program is

    minimise    Σₖ stage cost(xₖ, uⱼ, T) + final cost(x_N, T)
    subject to  Φ(xₖ, uⱼ, T) − xₖ₊₁ = 0     the defects
                limits ≥ 0                  the path constraints, at both ends of each step, and at
                                            chosen points within steps
                target(x_N, T) = 0          the terminal constraints, if the target is a function

and to bounds on u and T. Bounds also fix x₀, and x_N if the target is a state. Every variable and
every row is scaled to about 1, so that the solver's tolerances do not depend on units.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._dynamics.constraints import constraints_of
from .derivatives import StageFunction
from .motion import Motion, flatten_rows, state_scales
from .stages import Stages

_DEPENDENT_SLACK = 0.05  # how far a dependent entry may be off target, which excludes mirror images
_MAX_SCALE_RATIO = 100
_RANK_TOLERANCE = 1e-5  # for the singular values of one step, the others of which are near 1
_NO_POINTS = np.zeros(0)


class StageBatch(NamedTuple):
    """The points at which one stage function is evaluated, and their places in the program.

    Attributes:
        function: The stage function.
        parameters: Its parameters at each point.
        columns: The index among the variables, by point and argument.
        rows: The row that a value adds to, by point and value. 0 is the cost, and −1 is none.
    """

    function: StageFunction
    parameters: np.ndarray
    columns: np.ndarray
    rows: np.ndarray


class NLP:
    """The scaled program, in charts that are centred on the configurations of one motion.

    Its methods take the scaled variables z. Its rows are the cost and then the constraints.

    Attributes:
        interior: The points within steps at which the limits are enforced, counted in steps.
        bounds: The lower and the upper bounds of z.
        upper_limits: Each constraint's upper bound: 0, or infinity for a path constraint. The
            lower bounds are all 0.
    """

    def __init__(self, stages: Stages, motion: Motion, interior: np.ndarray = _NO_POINTS) -> None:
        self.stages, self._motion, self.interior = stages, motion, interior
        problem = self._problem = stages.problem
        count, n, limits = problem.total_steps, stages.state_layout.size, len(stages.limit_names)
        # The indices of the variables. The duration is the last.
        self._x = x = np.arange((count + 1) * n).reshape(-1, n)
        self._u = u = x.size + np.arange(motion.u.size).reshape(len(motion.u), -1)
        last = x.size + u.size

        # The limits at a step's end are those at the next one's start, unless u changes there.
        has_row = np.ones((count, 1 + n + 2 * limits + 1), bool)
        has_row[:, [0, -1]] = has_row[:, 1 + n + limits :] = False
        has_row[problem.steps - 1 :: problem.steps, 1 + n + limits : -1] = True
        rows = np.where(has_row, has_row.cumsum().reshape(has_row.shape), -1)
        rows[:, 0] = 0
        self._defects, self._margins = rows[:, 1 : 1 + n], rows[:, 1 + n : -1]
        self._terminal = 1 + has_row.sum() + np.arange(len(stages.target_names))
        constraints = 1 + np.arange(has_row.sum() + len(self._terminal))
        self.upper_limits = np.where(np.isin(constraints, self._margins), np.inf, 0)
        inner = len(constraints) + 1 + np.arange(len(interior) * limits)
        self._inner_margins = inner.reshape(len(interior), limits)
        self.upper_limits = np.append(self.upper_limits, np.full(inner.size, np.inf))

        centres = flatten_rows(motion.q)
        locations = np.column_stack([np.arange(count), np.ones(count), centres[:-1], centres[1:]])
        columns = np.column_stack([x[:-1], u.repeat(problem.steps, axis=0), np.full(count, last)])
        end_columns, end_rows = np.append(x[-1], last), np.append(0, self._terminal)
        end = StageBatch(stages.end, centres[-1:], end_columns[None], end_rows[None])
        self._batches = [StageBatch(stages.step, locations, columns, rows), end]
        self._end_margins = slice(1 + n + limits, -1)  # among the values of a step
        if len(interior):
            self._batches.append(within := self._partial_steps(interior))
            within.rows[:, self._end_margins] = self._inner_margins

        states = np.hstack([np.zeros((count + 1, n // 2)), flatten_rows(motion.p)])
        self._guess = np.concatenate([states, motion.u, [motion.duration]], axis=None)
        bounds = np.full((2, last + 1), [[-np.inf], [np.inf]])
        fixed = x[[0] if problem.target is None else [0, -1]]
        bounds[:, fixed], bounds[:, last] = self._guess[fixed], problem.duration_bounds
        bounds[:, u] = problem.bounds.reshape(2, *u.shape)
        self._cached: tuple[np.ndarray, list[np.ndarray]] = np.zeros(0), []
        self._scale_variables(bounds)
        self._scale_rows()

    def initial_point(self, noise: float = 0.0, seed: int = 0) -> np.ndarray:
        """Return the z of the motion, with Gaussian noise of this deviation in each scaled u."""
        z = self._guess / self._scales
        z[self._u] += noise * np.random.default_rng(seed).normal(size=self._u.shape)
        return np.clip(z, *self.bounds)

    def motion(self, z: np.ndarray) -> Motion:
        """Convert z back to a motion, with the controls and the duration clipped to bounds."""
        w = z * self._scales
        q, p = self.stages.states(self._motion.q, w[self._x])
        u = np.clip(w[self._u].reshape(self._motion.u.shape), *self._problem.bounds)
        return Motion(q, p, u, float(np.clip(w[-1], *self._problem.duration_bounds)))

    def cost(self, z: np.ndarray) -> float:
        """Return the cost in the user's units."""
        return float(self.values(z)[0] * self._row_scales[0])

    def violation(self, z: np.ndarray) -> float:
        """Return the largest violation of a scaled constraint."""
        constraints = self.values(z)[1:]
        return float(abs(constraints - np.clip(constraints, 0, self.upper_limits)).max())

    def path_constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each limit's margins at both ends of every step of the motion, and its scale."""
        steps, limits = self._stage_values(self.initial_point())[0], len(self.stages.limit_names)
        margins = steps[:, 1 + self._x.shape[1] : -1].reshape(2 * len(steps), limits)
        return margins.T, self._row_scales[self._margins[0, :limits]]

    def margins_at(self, positions: np.ndarray) -> np.ndarray:
        """Return the margins of the motion at points within steps, with a last axis of limits."""
        function, parameters, columns, _ = self._partial_steps(positions.ravel())
        margins = function.values(parameters, self._guess[columns])[:, self._end_margins]
        return margins.reshape(*positions.shape, -1)

    def margin_slopes(self, positions: np.ndarray) -> np.ndarray:
        """Return the 1-norm of the gradient in z of each of those margins."""
        function, parameters, columns, _ = self._partial_steps(positions)
        slopes = function.jacobians(parameters, self._guess[columns])[:, self._end_margins]
        return np.nan_to_num(abs(slopes) * self._scales[columns][:, None], posinf=0).sum(axis=-1)

    def count_freedoms(self) -> tuple[int, int]:
        """Return how many numbers the controls and the duration have free, and the target fixes."""
        is_free = self.bounds[0] < self.bounds[1]
        fixed = np.count_nonzero(~is_free[self._x[-1]]) + len(self._terminal)
        return int(is_free[self._x.size :].sum()), int(fixed)

    def terminal_constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of a target function at the end of the motion, and their scales."""
        return self._stage_values(self.initial_point())[1][0, 1:], self._row_scales[self._terminal]

    def is_coarser_than(self, other: "NLP") -> bool:
        """Return whether some row's scale is so much larger here that tolerances mean little."""
        return bool((self._row_scales > _MAX_SCALE_RATIO * other._row_scales).any())

    def has_left_chart(self, z: np.ndarray) -> bool:
        """Return whether an attitude is a quarter turn from its centre. η diverges at a half."""
        return bool(self._stage_values(z)[0][:, -1].min() < 0)

    def values(self, z: np.ndarray) -> np.ndarray:
        """Return the scaled rows: the cost, and then the constraints."""
        total = np.zeros(len(self._row_scales) + 1)  # the extra entry takes what goes to row −1
        for batch, values in zip(self._batches, self._stage_values(z), strict=True):
            np.add.at(total, batch.rows, values)
        total[self._defects] -= (z * self._scales)[self._x[1:]]
        return total[:-1] / self._row_scales

    @cached_property
    def jacobian_indices(self) -> np.ndarray:
        """The row and the column of each entry of `jacobian`. Entries at one place add up."""
        pairs = [_index_pairs(b.rows, b.columns)[:, b.rows >= 0] for b in self._batches]
        pairs.append(np.array([self._defects, self._x[1:]]))
        return np.hstack([pair.reshape(2, -1) for pair in pairs])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return the entries of the Jacobian of `values`."""
        w, (rows, columns), batches = z * self._scales, self.jacobian_indices, self._batches
        parts = [b.function.jacobians(b.parameters, w[b.columns])[b.rows >= 0] for b in batches]
        entries = np.concatenate([*parts, -np.ones(self._defects.size)], axis=None)
        return entries * self._scales[columns] / self._row_scales[rows]

    @cached_property
    def hessian_indices(self) -> np.ndarray:
        """The row and the column of each entry of `hessian`. Entries at one place add up."""
        return np.hstack([_index_pairs(b.columns, b.columns).reshape(2, -1) for b in self._batches])

    def hessian(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Return the entries of the Hessian of the Lagrangian, which is multipliers·values."""
        w, y = z * self._scales, np.append(multipliers / self._row_scales, 0.0)
        parts = [b.function.hessians(b.parameters, w[b.columns], y[b.rows]) for b in self._batches]
        return np.concatenate(parts, axis=None) * self._scales[self.hessian_indices].prod(axis=0)

    def _partial_steps(self, positions: np.ndarray) -> StageBatch:
        """Return the parts of steps that end at these points. Their values go to no row."""
        (function, *by_step), numbers = self._batches[0], positions.astype(int)
        parameters, columns, rows = (x[numbers] for x in by_step)
        parameters[:, 1] = positions - numbers
        return StageBatch(function, parameters, columns, np.full_like(rows, -1))

    def _stage_values(self, z: np.ndarray) -> list[np.ndarray]:
        """Return the unscaled values of each batch. Those at the latest z are kept."""
        w = z * self._scales
        if not np.array_equal(w, self._cached[0]):
            self._cached = w, [b.function.values(b.parameters, w[b.columns]) for b in self._batches]
        return self._cached[1]

    def _scale_variables(self, bounds: np.ndarray) -> None:
        """Set the scale of each variable, and from these unscaled bounds the scaled ones."""
        steps, guess = self._batches[0], self._guess
        states, self._scales = state_scales(self._problem, self._motion), np.ones(len(guess))
        self._scales[self._x], self._scales[-1] = states, guess[-1]

        # A u's scale is what would move the state by its own, unless its bounds allow less.
        n, slopes = len(states), steps.function.jacobians(steps.parameters, guess[steps.columns])
        slopes = np.nan_to_num(slopes[:, 1 : 1 + n] / states[:, None], posinf=0, neginf=0)
        effects = self._problem.total_steps * abs(slopes[..., n:-1]).max(axis=(0, 1))
        guessed = abs(guess[self._u]).max(axis=0)
        needed = np.maximum(1 / np.where(effects > 0, effects, 1.0), guessed)
        allowed = abs(bounds[:, self._u]).max(axis=(0, 1))
        self._scales[self._u] = np.where(allowed > 0, np.minimum(allowed, 10 * needed), 1.0)
        self.bounds = bounds / self._scales
        if self._problem.target is not None and constraints_of(self._problem.model):
            dependent = _dependent_entries(slopes[-1, :, :n] * states)
            self.bounds[:, self._x[-1, dependent]] += [[-_DEPENDENT_SLACK], [_DEPENDENT_SLACK]]

    def _scale_rows(self) -> None:
        """Scale each defect as its state, and each other row by the 1-norm of its gradient.

        The cost's scale also counts its Hessian, as its gradient may vanish at the guess, and is
        that of one step. All the rows of one limit share the largest of their scales.
        """
        self._row_scales, count = np.ones(1 + len(self.upper_limits)), self._problem.total_steps
        z, norms = self.initial_point(0.01), np.zeros(len(self._row_scales) + 1)
        np.add.at(norms, self.jacobian_indices[0], np.nan_to_num(abs(self.jacobian(z)), posinf=0))
        curvature = self.hessian(z, np.eye(1, len(self._row_scales))[0])
        norms[0] = (norms[0] + np.nan_to_num(abs(curvature), posinf=0).sum()) / count
        by_limit = norms[self._margins].reshape(2 * count, len(self.stages.limit_names)).max(axis=0)
        norms[self._margins], norms[self._defects] = np.tile(by_limit, 2), self._scales[self._x[0]]
        norms[self._inner_margins] = by_limit
        self._row_scales = np.where(norms > 0, norms, 1.0)[:-1]


def _dependent_entries(transition: np.ndarray) -> np.ndarray:
    """Return the entries of a state that the model's constraints determine, given the others.

    To fix them at the end as well would make the program singular. They are found by a QR
    factorisation with column pivoting, of a basis for the range of the last step's Jacobian.
    """
    from scipy.linalg import qr

    basis, singular_values, _ = np.linalg.svd(transition)
    rank = np.count_nonzero(singular_values > _RANK_TOLERANCE)
    return qr(basis[:, :rank].T, pivoting=True)[2][rank:]


def _index_pairs(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Pair each row with each column, at each point."""
    return np.array(np.broadcast_arrays(rows[:, :, None], columns[:, None, :]))
