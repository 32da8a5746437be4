"""Quadrature rules on [0, 1], for Galerkin integrators."""

import numpy as np
from numpy.polynomial import legendre

from .. import _trees, checks
from .._errors import InputError
from ..typing import Given

_TOLERANCE = 1e-12  # how closely nodes and weights must meet a condition for it to count


class Quadrature(_trees.ValueObject):
    """A quadrature rule on [0, 1]: ∫₀¹ g(τ) dτ ≈ Σᵢ weights[i]·g(nodes[i]).

    Args:
        nodes: One or more distinct numbers in [0, 1], in any order.
        weights: A weight for each node. None may be zero, and they must sum to 1.

    Attributes:
        nodes: The nodes, as a tuple in ascending order.
        weights: Their weights, as a tuple.

    Raises:
        InputError: If the nodes or the weights are not as above.

    Example:
        >>> simpson = lgvi.Quadrature([0, 1 / 2, 1], [1 / 6, 2 / 3, 1 / 6])
        >>> simpson.order, simpson.symmetric
        (4, True)
    """

    def __init__(self, nodes: Given, weights: Given) -> None:
        nodes = checks.array("nodes", nodes)
        if nodes.ndim != 1 or not nodes.size:
            raise InputError(f"nodes must be a list of one or more numbers. Got {nodes.tolist()}.")
        weights = checks.array("weights", weights, nodes.shape)
        checks.require("nodes", lambda c: (c >= 0) & (c <= 1), "lie in [0, 1], not [−1, 1]", nodes)
        checks.require("nodes", lambda c: len(set(c)) == len(c), "be distinct", nodes)
        checks.require("weights", lambda b: b != 0, "not be zero", weights)
        is_normalised = abs(weights.sum() - 1) < _TOLERANCE
        checks.require("weights", lambda _: is_normalised, "sum to 1, to 12 decimals", weights)
        ascending = np.argsort(nodes)
        self.nodes = tuple(nodes[ascending].tolist())
        self.weights = tuple(weights[ascending].tolist())

    @property
    def order(self) -> int:
        """The order: the least degree of a polynomial that is not integrated exactly."""
        # Every Legendre polynomial after the first has integral zero.
        basis = legendre.legvander(2 * np.array(self.nodes) - 1, 2 * len(self.nodes))
        return 1 + int(np.argmax(abs(self.weights @ basis[:, 1:]) > _TOLERANCE))

    @property
    def symmetric(self) -> bool:
        """Return whether the nodes and the weights are symmetric about 1/2."""
        c, b = np.array(self.nodes), np.array(self.weights)
        return bool(max(abs(c + c[::-1] - 1).max(), abs(b - b[::-1]).max()) < _TOLERANCE)


class GaussLegendre(Quadrature):
    """The Gauss–Legendre quadrature, with n interior nodes and order 2n.

    Args:
        n: The number of nodes, at least 1.

    Raises:
        InputError: If n is not such a whole number.

    Example:
        >>> lgvi.GaussLegendre(1).nodes, lgvi.GaussLegendre(3).order
        ((0.5,), 6)
    """

    def __init__(self, n: int) -> None:
        x, weights = legendre.leggauss(checks.count("The n of GaussLegendre", n))
        super().__init__((x + 1) / 2, weights / 2)

    def __repr__(self) -> str:
        return f"GaussLegendre({len(self.nodes)})"


class GaussLobatto(Quadrature):
    """The Gauss–Lobatto quadrature, with n nodes that include both ends, and order 2n − 2.

    Args:
        n: The number of nodes, at least 2.

    Raises:
        InputError: If n is not such a whole number.

    Example:
        >>> lgvi.GaussLobatto(3).nodes, lgvi.GaussLobatto(3).order
        ((0.0, 0.5, 1.0), 4)
    """

    def __init__(self, n: int) -> None:
        n = checks.count("The n of GaussLobatto", n, least=2)
        P = legendre.Legendre.basis(n - 1)
        x = np.array([-1.0, *P.deriv().roots().real, 1.0])
        x = (x - x[::-1]) / 2  # symmetric to the bit
        super().__init__((x + 1) / 2, 1 / (n * (n - 1) * P(x) ** 2))

    def __repr__(self) -> str:
        return f"GaussLobatto({len(self.nodes)})"
