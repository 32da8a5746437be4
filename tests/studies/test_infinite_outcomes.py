"""Outcomes that are infinite, as the apogee of an escape is."""

import jax.numpy as jnp
import numpy as np
import pytest

from lgvi._studies.statistics import _statistics
from lgvi_models.tethered_spacecraft.orbits import apsides

INF = np.inf


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([INF, 1, 3], [INF, INF, 1, 1.2, 3, INF, INF]),
        ([1, 3, -INF], [-INF, INF, -INF, -INF, 1, 2.8, 3]),
        ([INF, INF], [INF, np.nan, INF, INF, INF, INF, INF]),
    ],
)
def test_statistics_rank_an_infinity_beyond_the_rest(values, expected):
    np.testing.assert_allclose(list(_statistics(np.array(values)).values()), expected)


@pytest.mark.parametrize(("radial", "least"), [(1, 1), (-1, 4 / (1 + 13**0.5))])
def test_an_escape_has_a_perigee_only_while_it_lies_ahead(radial, least):
    """With GM = 1, h = 2 and E = 3/2, e² = 1 + 2Eh² is 13, and the perigee is h²/(1 + e)."""
    found = apsides(jnp.array([1.0, 0, 0]), jnp.array([radial, 2.0, 0]), 1.0)
    np.testing.assert_allclose(found, [least, INF])
