"""Plugins from outside."""

import importlib
import sys

import pytest
from commands import lgvi_command

import lgvi
from lgvi._plugins import registry

PLUGIN_SOURCE = """
import lgvi
from systems import Oscillator

@lgvi.hookimpl
def {hook}():
    return {offer}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out a module and its entry point as pip would."""

    def install(name, source, more_entry_points=""):
        (tmp_path / f"{name}.py").write_text(source)
        info = tmp_path / f"{name}-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[lgvi]\n{name} = {name}\n{more_entry_points}")
        monkeypatch.syspath_prepend(tmp_path)
        sys.modules.pop(name, None)
        registry._registry.cache_clear()

    yield install
    registry._registry.cache_clear()


def registering(offer, hook="lgvi_register_models"):
    return PLUGIN_SOURCE.format(hook=hook, offer=offer)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import missing_module", "ModuleNotFoundError"),
        ("raise SystemExit(3)", "SystemExit"),
        (registering("1 / 0"), "ZeroDivisionError"),
        (registering("[Oscillator]"), "must return a dict"),
        (registering("{'x': Oscillator()}"), "must give a Model subclass"),
        (registering("{'x': 'nowhere.toml'}", "lgvi_register_scenarios"), "existing file"),
        (registering("{}", "lgvi_register_model"), "Did you mean 'lgvi_register_models'"),
        (registering("{}", "register_models"), "unknown hook register_models"),
        (registering("{}").replace("@lgvi.hookimpl", ""), "without @lgvi.hookimpl"),
    ],
)
def test_a_faulty_plugin_is_named_and_the_rest_load(install, source, message):
    install("faulty", source)
    install("sound", registering("{'spring': Oscillator}"))
    with pytest.warns(UserWarning, match=f"faulty.*{message}"):
        assert lgvi.get_model("spring").__name__ == "Oscillator"
    assert lgvi.get_model("rigid-body").__name__ == "RigidBody"


@pytest.mark.filterwarnings("default")
def test_a_duplicate_name_is_reported_and_never_guessed(install):
    install("rival", registering("{'rigid_body': Oscillator}"))
    status, out, err = lgvi_command("list")
    assert status == 0
    assert "rival (rival)" in out
    assert "duplicate, registered by rigid-body (lgvi) and rival (rival)" in err
    with pytest.raises(lgvi.InputError, match="duplicate"):
        lgvi.get_model("rigid-body")


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(
    ("source", "lines", "warnings"),
    [
        (registering("{'bad': __file__ + '.toml'}", "lgvi_register_scenarios"), "", 1),
        ("", "no equals sign", 1),
        ("", "[console_scripts]\nno equals sign", 0),
        (registering("{}", "lgvi_later").replace("hookimpl", "hookimpl(optionalhook=True)"), "", 0),
    ],
    ids=["scenario", "entry point", "another group", "optional hook"],
)
def test_lgvi_list_survives_a_faulty_plugin(install, tmp_path, source, lines, warnings):
    (tmp_path / "flawed.py.toml").write_bytes(b"\x81\x8d\x90")
    install("flawed", registering("{'spring': Oscillator}") + source, lines)
    status, out, err = lgvi_command("list")
    assert (status, err.count("warning"), "flawed" in err) == (0, warnings, bool(warnings))
    assert all(name in out for name in ("spring", "rigid-body", "heavy-top"))


SUBCLASS = "import lgvi\nclass Mine(lgvi.get_model({base!r})): pass\n"


@pytest.mark.parametrize("first", [None, "a", "b", "c"])
@pytest.mark.parametrize("when", ["import", "hook"])
def test_plugins_build_on_each_other_in_any_order(install, first, when):
    for name, base in {"a": "c", "b": "rigid-body", "c": "b"}.items():
        made = "Mine" if when == "import" else f"type('Mine', (lgvi.get_model({base!r}),), {{}})"
        views = f"{{{name!r}: lgvi.get_model({name!r}) and lgvi.Views()}}"
        source = SUBCLASS.format(base=base) * (when == "import") + registering(
            f"{{{name!r}: {made}}}"
        )
        install(f"plugin_{name}", source + registering(views, "lgvi_register_views"))
    if first:
        importlib.import_module(f"plugin_{first}")
    chain = [lgvi.get_model(name) for name in ("a", "c", "b", "rigid-body")]
    assert list(chain[0].__mro__[:4]) == chain
    assert {"a", "b", "c"} <= {entry.name for entry in registry.entries("view")}


def test_a_plugin_whose_other_module_is_imported_first_is_registered(install, tmp_path):
    (tmp_path / "my_models.py").write_text(SUBCLASS.format(base="rigid-body"))
    install("mine", "from my_models import Mine" + registering("{'mine': Mine}"))
    assert importlib.import_module("my_models").Mine is lgvi.get_model("mine")
