"""Chooses which entries of the tables are tried together, and draws cases for each choice."""

import itertools
from typing import NamedTuple

import numpy as np

from .cases import Case
from .features import FEATURES, REFUSALS, RULES, STEPPINGS
from .systems import SYSTEMS
from .transformations import TRANSFORMATIONS, any_frame

_CANDIDATES = 1000


class Combination(NamedTuple):
    """What is compiled once, for many cases."""

    seed: int
    system: str
    rule: str
    stepping: str
    features: tuple[str, ...]
    transformations: tuple[str, ...]

    def __str__(self):
        return ", ".join([str(self.seed), self.system, self.rule, self.stepping, *self.features])

    @property
    def cost(self):
        """An estimate of the time to compile it."""
        runs = 1 + sum(TRANSFORMATIONS[name].cost for name in self.transformations)
        return runs * (1 + SYSTEMS[self.system].cost * RULES[self.rule].order / 2)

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

    def choose(table, count):
        for name in rng.permutation(list(table)).tolist():
            is_refused = any((name, x) in REFUSALS or (x, name) in REFUSALS for x in chosen)
            if not is_refused and len(table.keys() & chosen) < count:
                chosen.append(name)
        return tuple(name for name in table if name in chosen)

    (system,), (rule,) = choose(SYSTEMS, 1), choose(RULES, 1)
    suited = {name: x for name, x in TRANSFORMATIONS.items() if x.suits(system)}
    compiled = choose({name: x for name, x in suited.items() if x.cost}, rng.integers(0, 4))
    (stepping,), features = choose(STEPPINGS, 1), choose(FEATURES, rng.integers(0, 10))
    free = choose({name: x for name, x in suited.items() if not x.cost}, len(suited))
    return Combination(seed, system, rule, stepping, features, free + compiled)


def covering_combinations(budgets):
    """Return a list of combinations for each budget of cost.

    Each is the one that covers the most for its cost, of what those before it have left.
    """
    left = {x: x.coverage() for x in map(draw_combination, range(_CANDIDATES))}
    costs, lists = {x: x.cost for x in left}, []
    for budget in budgets:
        lists.append(chosen := [])
        while affordable := [x for x in left if costs[x] <= budget]:
            chosen.append(best := max(affordable, key=lambda x: sum(left[x].values()) / costs[x]))
            covered, budget = left.pop(best), budget - costs[best]
            for coverage, key in itertools.product(left.values(), covered):
                coverage.pop(key, None)
    return lists
