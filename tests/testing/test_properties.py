"""The shipped groups, models and rules under the public test kit."""

import numpy as np
import pytest
from hypothesis import given, settings
from systems import SE2, Damper, Gyrostat, OrbitingBody, Puck, RigidBody, StringPendulum, Tether

import lgvi
from lgvi import testing
from lgvi._plugins.registry import look_up
from lgvi.testing import GroupProperties, ModelProperties


class TestEuclidean(GroupProperties):
    group = lgvi.Euclidean(2, 3)


class TestSO3(GroupProperties):
    group = lgvi.SO3()
    tolerance = 1e-14


class TestSE3(GroupProperties):
    group = lgvi.SE3()
    tolerance = 1e-13


class TestNestedProducts(GroupProperties):
    group = lgvi.Product(a=lgvi.Power(lgvi.Product(b=lgvi.SO3(), c=lgvi.Euclidean()), 2), d=SE2())


class Properties(ModelProperties):
    examples = 8


class TestRigidBody(Properties):
    model = RigidBody(center_of_mass=[0.1, 0.2, 0.5])
    forces = (Damper(),)


class TestOrbitingBody(Properties):
    model = OrbitingBody()
    step = 1.0


class TestStringPendulum(Properties):
    model = StringPendulum(elements=3)


@pytest.mark.slow
class TestTether(Properties):
    model = Tether(elements=3, reel="free", drum_moment=100, formulation="consistent")
    step = 0.05


class TestUsersModel(Properties):
    model = Gyrostat()


class TestUsersGroup(Properties):
    model = Puck()
    rule = lgvi.Midpoint()


class EveryRule:
    """One rule of each kind, besides the Verlet of the classes above."""

    def start(self):
        return None

    @pytest.mark.parametrize("name", ["midpoint", "trapezoidal", "gauss-4", "verlet-4"])
    def test_symplectic_and_keeps_momentum(self, name):
        options = {"step": self.step, "steps": 3, "rule": look_up("rule", name)}

        @settings(max_examples=6)
        @given(testing.states(self.model, around=self.start(), step=self.step))
        def holds(state):
            assert testing.symplectic_defect(self.model, state, **options) < 1e-12
            assert max(testing.momentum_change(self.model, state, **options).values()) < 1e-13

        holds()


class TestRulesOnRigidBody(EveryRule):
    model, step = TestRigidBody.model, 0.1


@pytest.mark.slow
class TestRulesOnOrbitingBody(EveryRule):
    model, step = OrbitingBody(), 1.0


@pytest.mark.slow
class TestRulesOnStringPendulum(EveryRule):
    model, step = StringPendulum(elements=1, reel="free", length=5), 1e-3

    def start(self):
        return self.model.initial_state(deployed_length=1)


@pytest.mark.slow
class TestRulesOnTether(EveryRule):
    model, step = Tether(elements=1), 0.1


@pytest.mark.slow
class TestPublishedRule(Properties):
    model, step = Tether(elements=2), 0.1
    rule = look_up("rule", "published")


@given(testing.elements(lgvi.SE3()))
def test_drawn_elements_are_in_the_group(g):
    np.testing.assert_allclose(g[:3, :3].T @ g[:3, :3], np.eye(3), atol=1e-14)
    assert np.linalg.det(g) == pytest.approx(1)
