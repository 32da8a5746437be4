"""Every import path that a release has offered under lgvi_models still works, and means the same.

The releases are the commits 9546ec1 and 1550860.
"""

import importlib
import inspect
import pickle
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from systems import StringPendulum, Tether, Z, flat

import lgvi
import lgvi_models

# The public names that each module defined in either release. Never remove one.
RELEASED = {
    "compiling": "Function compiled",
    "drawing": (
        "LOCAL_AXES add_lines add_string ball box local_frames segments two_views with_arm"
    ),
    "elastic_string": "MAX_ELEMENTS ReeledString",
    "environment": "Drag Field Lorentz",
    "flat_methods": "FlatMethods FlatTetherMethods",
    "geometry": (
        "AXES EARTH_GRAVITATIONAL_PARAMETER EARTH_RADIUS EARTH_ROTATION_RATE TURN_OF_A_STEP X Y Z"
        " angles dot norm safe_norm swing_rate turn_onto unit vertical"
    ),
    "handover": "Motion handed_over require_same_matter",
    "locked": "Locked",
    "mechanisms": (
        "Bricard Chain lgvi_register_models lgvi_register_scenarios lgvi_register_views"
    ),
    "orbiting_body": (
        "OrbitingBody lgvi_register_models lgvi_register_scenarios lgvi_register_views"
    ),
    "orbits": "OrbitPoint apsides libration potential",
    "parts": (
        "Anchor Assembly Body CentralGravity Cord ElasticString Gravity Holder LooseEnd Part Reel"
        " UniformGravity"
    ),
    "parts.assembly": "Assembly Value",
    "parts.base": "Part summed virtual_work",
    "parts.cords": "Cord Reel",
    "parts.gravity": "CentralGravity Gravity UniformGravity",
    "parts.holders": "Anchor Body Holder LooseEnd",
    "parts.string": "ElasticString",
    "profile": "checked_profile followed",
    "published": "Published",
    "reel": "Reel",
    "reel_control": "Brake DrumMoment",
    "rigid_body": "RigidBody lgvi_register_models lgvi_register_scenarios lgvi_register_views",
    "scenarios": "scenario_files",
    "scenes": "orbiting_body rigid_body string_pendulum",
    "string_model": "Base Parts StringModel",
    "string_pendulum": (
        "StringPendulum lgvi_register_models lgvi_register_scenarios lgvi_register_views"
    ),
    "tether": (
        "lgvi_register_forces lgvi_register_models lgvi_register_rules lgvi_register_scenarios "
        "lgvi_register_views"
    ),
    "tether_start": "tether_start",
    "tether_views": "VIEWS base_spin energy_error energy_exchange lengths scene snapshots",
    "tethered_spacecraft": "TetheredSpacecraft",
    "views": "",
    "views.drawing": (
        "LOCAL_AXES add_lines add_string ball body_origin box carried_strain local_frames "
        "segments two_views with_arm"
    ),
    "views.scenes": "linkage orbiting_body rigid_body string_pendulum",
    "views.tether": "VIEWS base_spin energy_error energy_exchange lengths scene snapshots",
}
# Result files identify their model by these paths.
CLASS_PATHS = {
    "bricard": "mechanisms.Bricard",
    "chain": "mechanisms.Chain",
    "orbiting-body": "orbiting_body.OrbitingBody",
    "rigid-body": "rigid_body.RigidBody",
    "string-pendulum": "string_pendulum.StringPendulum",
    "tethered-spacecraft": "tethered_spacecraft.TetheredSpacecraft",
}


def released(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(f"lgvi_models.{module}"), name)


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_module_has_its_names(module):
    names = vars(importlib.import_module(f"lgvi_models.{module}"))
    assert set(RELEASED[module].split()) <= names.keys()


@pytest.mark.parametrize(("name", "path"), CLASS_PATHS.items())
def test_a_model_keeps_the_path_that_result_files_store(name, path):
    model = lgvi.get_model(name)
    assert f"{model.__module__}.{model.__qualname__}" == f"lgvi_models.{path}"
    assert model is released(path) and f"class {model.__name__}" in inspect.getsource(model)


def test_an_old_path_gives_the_registered_object():
    assert released("environment.Drag") is lgvi.get_force("drag")
    assert released("reel_control.Brake") is lgvi.get_force("brake")
    assert released("locked.Locked") is lgvi.Locked
    hooks = lgvi_models.tether
    assert type(hooks.lgvi_register_rules()["published"]) is released("published.Published")
    assert hooks.lgvi_register_views()["tethered-spacecraft"] is released("tether_views.VIEWS")
    files = hooks.lgvi_register_scenarios() | released("mechanisms.lgvi_register_scenarios")()
    assert released("scenarios.scenario_files")(*files) == files
    for name in ("orbiting_body", "rigid_body", "string_pendulum"):
        (views,) = released(f"{name}.lgvi_register_views")().values()
        assert views.scene is released(f"scenes.{name}") is released(f"views.scenes.{name}")


def test_a_pickle_with_an_old_path_loads():
    assert pickle.loads(b"clgvi_models.published\nPublished\n.") is released("published.Published")


def test_a_path_that_was_never_released_is_not_found():
    assert not hasattr(lgvi_models, "tethers")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("lgvi_models.views.tethers")


def test_the_plugins_import_no_old_module():
    code = "import sys, lgvi; lgvi.get_model('chain'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "lgvi_models.tethered_spacecraft.plugin" in loaded
    for name in ("_compat.removed", "published", "scenarios", "string_model", "views"):
        assert f"lgvi_models.{name}" not in loaded


def test_the_string_models_count_as_instances_of_their_old_base_classes():
    shared = "flat_methods.FlatMethods", "string_model.StringModel", "elastic_string.ReeledString"
    for base in map(released, (*shared, "reel.Reel")):
        assert isinstance(Tether(), base) and isinstance(StringPendulum(), base)
        assert not isinstance(lgvi.get_model("chain")(), base)
    of_the_tether = released("flat_methods.FlatTetherMethods")
    assert isinstance(Tether(), of_the_tether) and not isinstance(StringPendulum(), of_the_tether)
    assert not [base for base in Tether.__mro__ if "_compat" in base.__module__]


def test_an_override_in_a_mixin_of_flat_methods_reaches_the_part():
    class Stiffer(released("flat_methods.FlatMethods")):
        def elastic_energy(self, q):
            return 2 * super().elastic_energy(q)

    model = StringPendulum(elements=2)
    mixed = type("Mixed", (StringPendulum, Stiffer), {})(**vars(model))
    q = model.initial_state(start="equilibrium").q
    assert mixed.parts().string.potential(q) == 2 * model.elastic_energy(q) > 0


def test_a_subclass_of_reeled_string_moves_as_the_string_pendulum():
    class Pendulum(released("elastic_string.ReeledString")):
        @property
        def group(self):
            return lgvi.Product(**self._string_factors())

        def exit_position(self, q):
            return jnp.zeros(3)

        def exit_motion(self, q, v):
            return jnp.zeros(3), 0.0

        def exit_response(self, q):
            return -9.81 * Z, 1.0

        def gravitational_energy(self, q):
            r = self.points(q)
            moment = self.element_mass(q) * r["elements"].sum(axis=0) + self.body_mass * r["body"]
            return 9.81 * moment[2]

    shipped = StringPendulum(elements=2, reel="free")
    mine = Pendulum(**{name: x for name, x in vars(shipped).items() if name != "gravity"})
    start = shipped.initial_state(deployed_length=0.5)
    ours, theirs = (lgvi.simulate(x, start, step=1e-3, duration=0.05) for x in (mine, shipped))
    np.testing.assert_allclose(flat(ours.q), flat(theirs.q), atol=1e-12)
    assert ours.observables.keys() == theirs.observables.keys()


def test_a_subclass_of_the_reel_model_takes_a_brake_and_has_limits():
    class Hoist(released("reel.Reel")):
        """A weight of 1 N and no mass, on an inextensible string."""

        @property
        def group(self):
            return lgvi.Product(**self._reel_factors())

        def kinetic_energy(self, t, q, v):
            return self.reel_mass(q) * self.payout_rate(v) ** 2 / 2

        def potential_energy(self, t, q):
            return -self.deployed(q)

    model = Hoist(reel="free", drum_inertia=0.025, length=2.0, linear_density=1e-9)
    start = model.state(model._reel_at_start(None, 1.0), model.group.zero())
    brake = lgvi.get_force("brake")(viscosity=0.5)
    run = lgvi.simulate(model, start, step=1e-2, duration=5, forces=[brake])
    assert run.reason == "reel empty"
    assert run.v["deployed_length"][-1] == pytest.approx(0.5**2 / 0.5, rel=1e-6)


def test_tether_start_takes_the_arguments_of_either_release():
    model, start = Tether(elements=2), released("tether_start.tether_start")
    lengths, radius = {"deployed_length": 20e3, "starting_length": 20e3}, 6378137 + 300e3
    rest = -1.0, np.zeros(2), 0.0, (np.zeros(3), np.zeros(3)), "unstretched", False
    for orbit in ((radius,), (released("orbits.OrbitPoint")(radius, radius, 0.0), 0.0)):
        q, _, _ = start(model, lengths, *orbit, *rest)
        np.testing.assert_allclose(flat(q), flat(model.initial_state().q), atol=1e-8)


def test_the_removed_functions_give_the_closed_forms():
    assert released("orbits.potential")(2 * Z, 8.0, 1.0, 0.5) == pytest.approx(-4 * (1 - 0.5 / 4))

    @released("compiling.compiled")("power")
    def length_to(model, power):
        return model.length ** int(power)

    assert length_to(StringPendulum(length=3.0), 2.0) == 9
