"""A plan as a nonlinear program, by multiple shooting over single steps.

The variables are x at the start and after each step, u over each interval, and the duration. The
conditions are each step's defect, the margins, and the miss of a target that is a function. All
are scaled to about 1, so that the solver's tolerances do not depend on units.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._dynamics.constraints import constraints_of
from .course import Course, displaced, flat_rows, state_sizes
from .curvature import Expansion
from .problem import Problem
from .stages import Stages

_NEAR = 0.05  # how far an implied entry may leave the target's, which shuts mirror images out
_COARSER = 100
_VANISHING = 1e-5  # of a singular value of one step, where the others are near 1


class Block(NamedTuple):
    """The points at which one function is taken. Row 0 is the cost, and −1 is none."""

    function: Expansion
    places: np.ndarray
    columns: np.ndarray  # by point and variable
    rows: np.ndarray  # by point and value


class Program:
    """About a course, whose configurations are the centres. z is the scaled variables."""

    def __init__(self, problem: Problem, stages: Stages, course: Course) -> None:
        self._problem, self._course = problem, course
        count, n, limits = problem.all_steps, 2 * problem.model.group.dim, len(stages.limits)
        self._widths = n, limits
        self._x = x = np.arange((count + 1) * n).reshape(-1, n)
        self._u = u = x.size + np.arange(course.u.size).reshape(len(course.u), -1)
        last = x.size + u.size

        # A step's end is the next one's start, unless u changes there.
        has_row = np.ones((count, 1 + n + 2 * limits + 1), bool)
        has_row[:, [0, -1]] = has_row[:, 1 + n + limits :] = False
        has_row[problem.steps - 1 :: problem.steps, 1 + n + limits : -1] = True
        rows = np.where(has_row, has_row.cumsum().reshape(has_row.shape), -1)
        rows[:, 0], misses = 0, 1 + has_row.sum() + np.arange(len(stages.misses))
        self._defects, self._margins = rows[:, 1 : 1 + n], rows[:, 1 + n : -1]
        self.conditions = int(has_row.sum()) + len(misses)

        centres = flat_rows(course.q)
        places = np.column_stack([np.arange(count), centres[:-1], centres[1:]])
        columns = np.column_stack([x[:-1], u.repeat(problem.steps, axis=0), np.full(count, last)])
        self._blocks = (
            Block(stages.step, places, columns, rows),
            Block(
                stages.end, centres[-1:], np.append(x[-1], last)[None], np.append(0, misses)[None]
            ),
        )

        states = np.hstack([np.zeros((count + 1, n // 2)), flat_rows(course.p)])
        first = np.concatenate([states, course.u, [course.duration]], axis=None)
        bounds = np.full((2, last + 1), [[-np.inf], [np.inf]])
        ends = x[[0] if problem.target is None else [0, -1]]
        bounds[:, ends], bounds[:, last] = first[ends], problem.durations
        bounds[:, u] = problem.bounds.reshape(2, *u.shape)
        self._last: tuple[np.ndarray, list[np.ndarray]] = np.zeros(0), []
        self._scale(first, bounds)
        self.greatest = np.where(np.isin(1 + np.arange(self.conditions), self._margins), np.inf, 0)

    def first(self, jolt: float = 0.0, seed: int = 0) -> np.ndarray:
        """The course itself, with noise of this share of its size in each u."""
        z = self._first / self._sizes
        z[self._u] += jolt * np.random.default_rng(seed).normal(size=self._u.shape)
        return np.clip(z, *self.bounds)

    def course(self, z: np.ndarray) -> Course:
        w = z * self._sizes
        u = np.clip(w[self._u].reshape(self._course.u.shape), *self._problem.bounds)
        moved = displaced(self._problem.model, self._course, w[self._x])
        return moved._replace(u=u, duration=float(np.clip(w[-1], *self._problem.durations)))

    def cost(self, z: np.ndarray) -> float:
        return float(self.values(z)[0] * self._units[0])

    def violation(self, z: np.ndarray) -> float:
        conditions = self.values(z)[1:]
        return float(abs(conditions - np.clip(conditions, 0, self.greatest)).max())

    def shortfalls(self) -> tuple[tuple[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """The course's margins at both ends of each step, and its misses; and their units."""
        (step, end), (n, limits) = self._outputs(self.first()), self._widths
        margins = step[:, 1 + n : -1].reshape(2 * len(step), limits)
        units = self._units[self._margins[0, :limits]], self._units[self._blocks[1].rows[0, 1:]]
        return (margins, end[0, 1:]), units

    def is_coarser_than(self, other: "Program") -> bool:
        """By so much that the solver's tolerances mean little."""
        return bool((self._units > _COARSER * other._units).any())

    def has_strayed(self, z: np.ndarray) -> bool:
        """Whether an attitude is a quarter of a turn from its centre. At a half, η is infinite."""
        return bool(self._outputs(z)[0][:, -1].min() < 0)

    def values(self, z: np.ndarray) -> np.ndarray:
        """The cost, and then the conditions."""
        total = np.zeros(len(self._units) + 1)
        for block, outputs in zip(self._blocks, self._outputs(z), strict=True):
            np.add.at(total, block.rows, outputs)
        total[self._defects] -= (z * self._sizes)[self._x[1:]]
        return total[:-1] / self._units

    @cached_property
    def jacobian_entries(self) -> np.ndarray:
        """Their rows among the values, and their columns. Those that repeat add up."""
        pairs = [_pairs(block.rows, block.columns)[:, block.rows >= 0] for block in self._blocks]
        pairs.append(np.array([self._defects, self._x[1:]]))
        return np.hstack([pair.reshape(2, -1) for pair in pairs])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        w, (rows, columns) = z * self._sizes, self.jacobian_entries
        parts = [b.function.jacobians(b.places, w[b.columns])[b.rows >= 0] for b in self._blocks]
        slopes = np.concatenate([*parts, -np.ones(self._defects.size)], axis=None)
        return slopes * self._sizes[columns] / self._units[rows]

    @cached_property
    def hessian_entries(self) -> np.ndarray:
        return np.hstack([_pairs(b.columns, b.columns).reshape(2, -1) for b in self._blocks])

    def hessian(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the sum of the values with these weights."""
        w, weights = z * self._sizes, np.append(weights / self._units, 0.0)
        parts = [b.function.hessians(b.places, w[b.columns], weights[b.rows]) for b in self._blocks]
        return np.concatenate(parts, axis=None) * self._sizes[self.hessian_entries].prod(axis=0)

    def _outputs(self, z: np.ndarray) -> list[np.ndarray]:
        w = z * self._sizes
        if not np.array_equal(w, self._last[0]):
            self._last = w, [b.function.values(b.places, w[b.columns]) for b in self._blocks]
        return self._last[1]

    def _scale(self, first: np.ndarray, bounds: np.ndarray) -> None:
        """Set the size of each variable, and the unit of each value."""
        (step, _), count = self._blocks, self._problem.all_steps
        states = state_sizes(self._problem, self._course)
        self._first, self._sizes = first, np.ones(len(first))
        self._units = np.ones(1 + self.conditions)
        self._sizes[self._x], self._sizes[-1] = states, first[-1]

        # A u's size is what would move the state by its own, unless its bounds allow less.
        n, slopes = len(states), step.function.jacobians(step.places, first[step.columns])
        slopes = np.nan_to_num(slopes[:, 1 : 1 + n] / states[:, None], posinf=0, neginf=0)
        effects = count * abs(slopes[..., n:-1]).max(axis=(0, 1))
        guessed = abs(first[self._u]).max(axis=0)
        needed = np.maximum(1 / np.where(effects > 0, effects, 1.0), guessed)
        allowed = abs(bounds[:, self._u]).max(axis=(0, 1))
        self._sizes[self._u] = np.where(allowed > 0, np.minimum(allowed, 10 * needed), 1.0)
        self.bounds = bounds / self._sizes
        if self._problem.target is not None and constraints_of(self._problem.model):
            implied = _implied(slopes[-1, :, :n] * states)
            self.bounds[:, self._x[-1, implied]] += [[-_NEAR], [_NEAR]]

        z, sums = self.first(0.01), np.zeros(len(self._units) + 1)
        np.add.at(sums, self.jacobian_entries[0], np.nan_to_num(abs(self.jacobian(z)), posinf=0))
        curvature = self.hessian(z, np.eye(1, len(self._units))[0])
        sums[0] = (sums[0] + np.nan_to_num(abs(curvature), posinf=0).sum()) / count
        by_limit = sums[self._margins].reshape(2 * count, self._widths[1]).max(axis=0)
        sums[self._margins], sums[self._defects] = np.tile(by_limit, 2), states
        self._units = np.where(sums > 0, sums, 1.0)[:-1]


def _implied(transition: np.ndarray) -> np.ndarray:
    """The entries of a state that the constraints fix, given the others. To ask them of the end as
    well would leave the program singular.
    """
    from scipy.linalg import qr

    reached, sizes, _ = np.linalg.svd(transition)
    rank = np.count_nonzero(sizes > _VANISHING)
    return qr(reached[:, :rank].T, pivoting=True)[2][rank:]


def _pairs(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Of each row with each column, at each point."""
    return np.array(np.broadcast_arrays(rows[:, :, None], columns[:, None, :]))
