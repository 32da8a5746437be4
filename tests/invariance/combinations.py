"""Chooses which entries of the tables are tried together, and draws cases for each choice."""

import itertools
from typing import NamedTuple

import numpy as np

from .cases import Case
from .features import FEATURES, REFUSALS, RULES, STEPPINGS
from .systems import SYSTEMS
from .transformations import TRANSFORMATIONS, any_frame

_CANDIDATES = 500


class Combination(NamedTuple):
    """What is compiled once, for many cases."""

    seed: int
    system: str
    rule: str
    stepping: str
    features: tuple[str, ...]
    transformations: tuple[str, ...]

    def __str__(self):
        return ", ".join([self.system, self.rule, self.stepping, *self.features])

    @property
    def cost(self):
        """An estimate of the time to compile it and run its cases."""
        runs = 1 + sum(TRANSFORMATIONS[name].cost for name in self.transformations)
        step = SYSTEMS[self.system].cost * RULES[self.rule].order / 2
        return (1 + runs) * (1 + step) * (1 + len(self.features) / 4)

    def coverage(self):
        """Return the entries that it has, and the pairs of them that meet, each with a weight.

        Faults lie mostly where a transformation meets a feature or a way of stepping.
        """
        options = self.stepping, *self.features
        names = self.system, self.rule, *options
        return {
            **dict.fromkeys(itertools.combinations(names, 2), 1),
            **dict.fromkeys(itertools.product(self.transformations, names), 1),
            **dict.fromkeys(itertools.product(self.transformations, options), 4),
            **dict.fromkeys((*names, *self.transformations), 100),
        }

    def draw(self, name, number):
        """Return a case with the given number, and that case under the named transformation."""
        transformation, rng = TRANSFORMATIONS[name], np.random.default_rng([self.seed, number])
        case = Case(
            *(self.system, self.rule, self.stepping, self.features),
            seed=int(rng.integers(2**32)),
            frame=any_frame(rng),
            has_whole_steps=transformation.needs_whole_steps,
        )
        return case, transformation.apply(case, rng)


def draw_combination(seed):
    """Draw entries in a random order, and keep each that can work with those before it."""
    rng, chosen = np.random.default_rng(seed), []

    def choose(names, count):
        before = len(chosen)
        for name in rng.permutation(list(names)).tolist():
            if len(chosen) < before + count and _can_join(name, chosen):
                chosen.append(name)

    for table in (SYSTEMS, RULES):
        choose(table, 1)
    choose([name for name, x in TRANSFORMATIONS.items() if x.cost], rng.integers(0, 4))
    choose(STEPPINGS, 1)
    choose(FEATURES, rng.integers(0, 9))
    return combine(seed, chosen)


def combine(seed, names):
    """Return the combination of the named entries, and of each transformation that is free."""
    (system,), (rule,), (stepping,), features = (
        tuple(name for name in table if name in names)
        for table in (SYSTEMS, RULES, STEPPINGS, FEATURES)
    )
    transformations = tuple(
        name
        for name, x in TRANSFORMATIONS.items()
        if (name in names or not x.cost) and x.suits(system) and _can_join(name, names)
    )
    return Combination(seed, system, rule, stepping, features, transformations)


def covering_combinations(known, budget):
    """Choose, one after another, the one that adds the most to the coverage for its cost."""
    left = {x: x.coverage() for x in map(draw_combination, range(_CANDIDATES))}
    costs, chosen = {x: x.cost for x in left}, []
    covered = {key for combination in known for key in combination.coverage()}
    while affordable := [x for x in left if costs[x] <= budget]:
        left = {x: {k: w for k, w in left[x].items() if k not in covered} for x in affordable}
        chosen.append(best := max(left, key=lambda x: sum(left[x].values()) / costs[x]))
        covered, budget = left.pop(best), budget - costs[best]
    return chosen


def _can_join(name, others):
    return not any((name, x) in REFUSALS or (x, name) in REFUSALS for x in others)
