"""The mission scenarios, and forces in scenarios. docs/missions.md runs the deployment."""

from pathlib import Path

import numpy as np
import pytest
from commands import lgvi_command, report_of
from systems import assert_identical

import lgvi
from lgvi._scenarios import Scenario, parsed


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_a_swinging_release_drops_the_payload():
    """Released at the bottom of a swing of θ, it falls (7 + 4√3·sin θ)·L below the base."""
    report = report_of("run", "tether-swing")
    assert (report["status"], report["engine"]) == ("stopped", "native")
    drop = 280e3 - report["final"]["body_perigee"]
    assert drop == pytest.approx((7 + 48**0.5 * np.sin(0.7)) * 30e3, rel=0.07)


@pytest.mark.slow
def test_a_step_whose_instability_slack_would_hide_is_warned_of():
    """Its tether is stable up to a step of 2/(2√3·c/l) = 0.24 s."""
    for step, is_unstable in ((0.22, False), (0.26, True)):
        status, _, err = lgvi_command("run", "tether-swing", "--step", step, "--duration", 200)
        assert (status, "makes this rule unstable" in err) == (0, is_unstable)


@pytest.mark.slow
def test_a_damped_tether_that_fails_backwards_says_why():
    status, _, err = lgvi_command("run", "tether-swing", "--step", -0.02, "--duration", 100)
    assert status == 1
    assert "any damping makes errors grow" in err


@pytest.mark.slow
def test_the_first_day_of_the_deorbit():
    report = report_of("run", "tether-deorbit", "--duration", 86164)
    a, GM = 7078137.0, 3.986004418e14
    force = 0.15 * 5e3 * 2.97e-5 * (6378137 / a) ** 3 * np.cos(0.164) * np.cos(0.5)
    assert report["work"] == pytest.approx(-force * np.sqrt(GM / a) * 86164, rel=0.03)
    assert report["max_energy_error"] < 1e-6 * abs(report["work"])
    assert report["engine"] == "native"


BRAKED = """
model = "string-pendulum"
[parameters]
reel = "free"
length = 10
elements = 2
[initial]
deployed_length = 1
[run]
step = 0.001
duration = 0.5
[[forces]]
force = "brake"
moment = 0.05
[[forces]]
Force = "Brake"
viscosity = 0.1
"""


@pytest.mark.slow
def test_forces_are_run_saved_resumed_overridden_and_swept():
    Path("s.toml").write_text(BRAKED)
    report_of(
        "run", "s.toml", "--set", "forces.brake-2.viscosity=0.2", "--duration", 0.2, "-o", "r.nc"
    )
    report_of("resume", "r.nc", "--duration", 0.5)
    model, Brake = (
        lgvi.get_model("string-pendulum")(reel="free", length=10, elements=2),
        lgvi.get_force("brake"),
    )
    forces = [Brake(moment=0.05), Brake(viscosity=0.2)]
    expected = lgvi.simulate(model, model.initial_state(1), step=0.001, duration=0.5, forces=forces)
    assert_identical(lgvi.load("r.nc"), expected)
    report_of("sweep", "s.toml", "--set", "sweep.forces.brake-2.viscosity=[0, 0.2]")
    assert_identical(lgvi.load("s-sweep.nc", member=1), expected)


def test_forces_can_be_added_and_taken_away():
    def forces(*arguments):
        return Scenario.from_table(
            "", parsed("", lgvi_command("show", *arguments).out).table
        ).named("forces")

    assert forces("tether-fixed", "--set", "forces.lorentz.current=1") == {
        "forces.lorentz": "lorentz"
    }
    assert forces("tether-deorbit", "--set", "forces=[]") == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[forces]]\nforce = "darg"', "Did you mean 'drag'"),
        ('[[forces]]\nname = "drag"', "a line like force ="),
        ('[forces]\nforce = "drag"', "Head each with [[forces]]"),
        ('[[forces]]\nforce = "lorentz"', "forces.lorentz.current is missing"),
        ('[[forces]]\nforce = "lorentz"\ncurent = 1', "Did you mean 'current'"),
        ('[[forces]]\nforce = "brake"\nmoment = -1', "moment must be zero or positive"),
        ('[[forces]]\nforce = "drum-moment"\nlaw = "t**2"', "given from Python"),
    ],
)
def test_a_bad_force_is_refused(text, message):
    Path("s.toml").write_text(BRAKED.partition("[[forces]]")[0] + text)
    status, _, err = lgvi_command("run", "s.toml")
    assert status == 2
    assert message in err
