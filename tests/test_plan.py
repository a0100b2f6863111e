"""The planner's predictions against simulation."""

import json

import pytest
import reference
from support import command, rms

import pchem_jax as pj
from pchem_jax.planning import confirm, make_plan


@pytest.mark.parametrize(
    ("noise", "precision", "exposure"),
    [(0.2, 0.01, None), (0.27, 0.005, 4), (0.33, 0.01, None), (0.43, 0.04, None), (0.8, 0.05, None)],
)
def test_a_plan_holds_in_simulation(noise, precision, exposure):
    plan = make_plan(noise, 0.107, precision, 100, exposure)
    seen = confirm(plan, 1000)
    print(plan, seen)
    assert (plan.exposure, bool(plan.dark_frames)) == (exposure or 20, not exposure)
    assert any("Add a level" in warning for warning in plan.warnings) == bool(exposure)
    assert plan.gain_error <= precision
    assert seen["gain_error"] == pytest.approx(plan.gain_error, rel=0.15)
    assert seen["found"] > 0.985
    assert plan.disk_bytes == 200 * (plan.frames + plan.dark_frames)
    assert any("out of reach" in warning for warning in plan.warnings) == (noise == 0.43)


def test_the_papers_setting():
    plan = make_plan(0.2603, 0.26 / 6, 0.01, 1, exposure=6.87, frames=1000)
    assert plan.wrong_zero == pytest.approx(confirm(plan, 6000)["wrong_zero"], rel=0.15)
    longer = make_plan(0.2603, 0.26 / 6, 0.01, 1, exposure=6.87, frames=5000)
    assert longer.gain_error == pytest.approx(reference.cramer_rao(5000, 6.87, 1, 0, 0.2603)[1], rel=0.01)


def test_photon_transfer_needs_the_frames_that_are_predicted():
    plan = make_plan(0.43, 0.107, 0.04, 1)
    settings = {
        "read_noise": 0.43,
        "exposure": plan.exposure,
        "frames": plan.transfer_frames,
        "dark_frames": plan.transfer_frames,
    }
    simulated = pj.simulate(shape=(20, 50), read_noise_spread=0, **settings)
    found = pj.photon_transfer(simulated.stack, simulated.dark)
    assert rms(found.gain / simulated.truth.gain - 1) == pytest.approx(plan.gain_error, rel=0.1)


def test_the_command(tmp_path):
    sensor = ("plan", "--read-noise", "0.27", "--gain", "0.107")
    ran = command(*sensor, "--precision", "0.5%", "--confirm", "--json", tmp_path / "plan.json")
    found = json.loads((tmp_path / "plan.json").read_text())
    assert f"{found['frames']:,}" in ran.out and "Monte Carlo" in ran.out and "GB" in ran.out
    assert "write 1%" in command(*sensor, "--precision", "1").err
    assert "not DN/e-" in command("plan", "--read-noise", "0.27", "--gain", "9.3").err
    assert "Ask for less" in command(*sensor, "--precision", "1e-6").err
