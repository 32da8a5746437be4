"""Quadratures on [0, 1]."""

import numpy as np
from numpy.polynomial import legendre

from .. import _trees, checks
from .._errors import InputError
from ..typing import Given

_EXACT = 1e-12  # how closely nodes and weights must meet a condition for it to count


class Quadrature(_trees.Settings):
    """∫₀¹ g ≈ Σ weights·g(nodes). Its `order` and whether it is `symmetric` are worked out."""

    def __init__(self, nodes: Given, weights: Given) -> None:
        nodes = checks.array("nodes", nodes)
        if nodes.ndim != 1 or not nodes.size:
            raise InputError(f"nodes must be a list of one or more numbers. Got {nodes.tolist()}.")
        weights = checks.array("weights", weights, nodes.shape)
        checks.require("nodes", lambda c: (c >= 0) & (c <= 1), "lie in [0, 1], not [−1, 1]", nodes)
        checks.require("nodes", lambda c: len(set(c)) == len(c), "be distinct", nodes)
        checks.require("weights", lambda b: b != 0, "not be zero", weights)
        checks.require(
            "weights", lambda b: abs(b.sum() - 1) < _EXACT, "sum to 1, to 12 decimals", weights
        )
        ascending = np.argsort(nodes)
        self.nodes = tuple(nodes[ascending].tolist())
        self.weights = tuple(weights[ascending].tolist())

    @property
    def order(self) -> int:
        """The least degree of a polynomial that it does not integrate exactly."""
        # Every Legendre polynomial after the first has integral zero.
        basis = legendre.legvander(2 * np.array(self.nodes) - 1, 2 * len(self.nodes))
        return 1 + int(np.argmax(abs(self.weights @ basis[:, 1:]) > _EXACT))

    @property
    def symmetric(self) -> bool:
        c, b = np.array(self.nodes), np.array(self.weights)
        return bool(max(abs(c + c[::-1] - 1).max(), abs(b - b[::-1]).max()) < _EXACT)


class GaussLegendre(Quadrature):
    """n interior nodes, of order 2n."""

    def __init__(self, n: int) -> None:
        x, weights = legendre.leggauss(checks.count("The n of GaussLegendre", n))
        super().__init__((x + 1) / 2, weights / 2)

    def __repr__(self) -> str:
        return f"GaussLegendre({len(self.nodes)})"


class GaussLobatto(Quadrature):
    """n nodes that include both ends, of order 2n − 2."""

    def __init__(self, n: int) -> None:
        n = checks.count("The n of GaussLobatto", n, least=2)
        P = legendre.Legendre.basis(n - 1)
        x = np.array([-1.0, *P.deriv().roots().real, 1.0])
        x = (x - x[::-1]) / 2  # symmetric to the bit
        super().__init__((x + 1) / 2, 1 / (n * (n - 1) * P(x) ** 2))

    def __repr__(self) -> str:
        return f"GaussLobatto({len(self.nodes)})"
