"""Every import path that the release 1550860 had under lgvi_models works, and means the same."""

import importlib
import inspect
import pickle
import subprocess
import sys

import numpy as np
import pytest
from systems import StringPendulum, Tether, flat

import lgvi
import lgvi_models

# The public names that each module defined in that release. Never remove one.
RELEASED = {
    "environment": "Drag Field Lorentz",
    "flat_methods": "FlatMethods FlatTetherMethods",
    "geometry": (
        "AXES EARTH_GRAVITATIONAL_PARAMETER EARTH_RADIUS EARTH_ROTATION_RATE TURN_OF_A_STEP X Y Z"
        " angles dot norm safe_norm swing_rate turn_onto unit vertical"
    ),
    "handover": "Motion handed_over require_same_matter",
    "mechanisms": (
        "Bricard Chain lgvi_register_models lgvi_register_scenarios lgvi_register_views"
    ),
    "orbiting_body": (
        "OrbitingBody lgvi_register_models lgvi_register_scenarios lgvi_register_views"
    ),
    "orbits": "OrbitPoint apsides libration",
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
    "reel_control": "Brake DrumMoment",
    "rigid_body": "RigidBody lgvi_register_models lgvi_register_scenarios lgvi_register_views",
    "scenarios": "scenario_files",
    "string_model": "Base Parts StringModel",
    "string_pendulum": (
        "StringPendulum lgvi_register_models lgvi_register_scenarios lgvi_register_views"
    ),
    "tether": (
        "lgvi_register_forces lgvi_register_models lgvi_register_rules lgvi_register_scenarios "
        "lgvi_register_views"
    ),
    "tether_start": "tether_start",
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
    hooks = lgvi_models.tether
    assert type(hooks.lgvi_register_rules()["published"]) is released("published.Published")
    assert hooks.lgvi_register_views()["tethered-spacecraft"] is released("views.tether.VIEWS")
    files = hooks.lgvi_register_scenarios() | released("mechanisms.lgvi_register_scenarios")()
    assert released("scenarios.scenario_files")(*files) == files
    for name in ("orbiting_body", "rigid_body", "string_pendulum"):
        (views,) = released(f"{name}.lgvi_register_views")().values()
        assert views.scene is released(f"views.scenes.{name}")


def test_a_pickle_with_an_old_path_loads():
    assert pickle.loads(b"clgvi_models.published\nPublished\n.") is released("published.Published")


def test_a_path_that_was_never_released_is_not_found():
    assert not hasattr(lgvi_models, "tethers")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("lgvi_models.views.tethers")


def test_an_old_module_is_an_attribute_of_its_package():
    code = "import lgvi_models as m; m.tether, m.views.drawing.box, m.views.tether.VIEWS"
    subprocess.check_call([sys.executable, "-c", code])


def test_the_plugins_import_no_old_module():
    code = "import sys, lgvi; lgvi.get_model('chain'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "lgvi_models.tethered_spacecraft.plugin" in loaded
    for name in ("published", "scenarios", "string_model", "views"):
        assert f"lgvi_models.{name}" not in loaded


def test_the_string_models_count_as_instances_of_their_old_base_classes():
    for base in map(released, ("flat_methods.FlatMethods", "string_model.StringModel")):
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


def test_a_flat_method_takes_keywords_and_survives_pickling():
    model = Tether(elements=2, reel="free")
    q = model.initial_state().q
    assert list(inspect.signature(model.reel_mass).parameters) == ["q"]
    assert pickle.loads(pickle.dumps(model.reel_mass))(q=q) == model.parts().reel.inertia(q)
    assert pickle.loads(pickle.dumps(Tether.reel_mass)) is Tether.reel_mass
    assert not hasattr(StringPendulum(), "base_position")


def test_tether_start_takes_its_released_arguments():
    model, start = Tether(elements=2), released("tether_start.tether_start")
    lengths, radius = {"deployed_length": 20e3, "starting_length": 20e3}, 6378137 + 300e3
    rest = 0.0, -1.0, np.zeros(2), 0.0, (np.zeros(3), np.zeros(3)), "unstretched", False
    q, _, _ = start(model, lengths, released("orbits.OrbitPoint")(radius, radius, 0.0), *rest)
    np.testing.assert_allclose(flat(q), flat(model.initial_state().q), atol=1e-8)
