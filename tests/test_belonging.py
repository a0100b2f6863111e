"""Frames of another region, camera or setting are refused or warned of; another scene is not."""

import dataclasses
import functools

import numpy as np
import pytest
from true_maps import true_maps

import pchem_jax as pj
from pchem_jax.files import belonging
from pchem_jax.files.readers import ReadOptions, open_stack

SHAPE = (16, 20)


def simulated(preset="quest", **settings):
    return pj.simulate(preset, **{"shape": SHAPE, "frames": 200, "dark_frames": 200} | settings)


@functools.cache
def mapped(preset="quest"):
    return true_maps(simulated(preset))


@pytest.fixture
def warnings_of(monkeypatch):
    def opened(maps, frames):
        said = []
        monkeypatch.setattr(belonging.log, "warning", lambda text, *parts: said.append(text % parts))
        belonging.open_mapped_frames(maps, frames, ReadOptions()).close()
        return " ".join(said)

    return opened


@pytest.fixture
def region():
    """Maps of the rows 4:20 and columns 6:26 of a larger sensor, and whole frames of it."""
    maps, whole = true_maps(simulated()), np.full((200, 40, 50), 200, np.uint16)
    maps.summary |= {"origin": [4, 6], "sensor_shape": [40, 50]}
    whole[:, 4:20, 6:26] = simulated().stack
    return maps, whole


def test_the_maps_own_region_is_found(region):
    maps, whole = region
    for frames, roi in [
        (whole, None),
        (whole, "4:20,6:26"),
        (whole[:, 4:20, 6:26], None),
        (whole[:, 2:, 2:], "2:18,4:24"),
    ]:
        with belonging.open_mapped_frames(maps, frames, ReadOptions(roi=roi, frames="3:9")) as stack:
            np.testing.assert_array_equal(stack.read(), whole[3:9, 4:20, 6:26])


def test_another_region_is_refused(region):
    maps, whole = region
    with pytest.raises(pj.InputError, match="region 4:20,6:26, and --roi selects 5:21,6:26"):
        belonging.open_mapped_frames(maps, whole, ReadOptions(roi="5:21,6:26"))
    with pytest.raises(pj.InputError, match="30 x 50 pixels, and the maps have 16 x 20"):
        belonging.open_mapped_frames(maps, whole[:, 10:], ReadOptions())


@pytest.mark.parametrize("preset", ["quest", "quest-standard", "qcmos"])
def test_another_scene_is_no_cause_for_a_warning(preset, warnings_of):
    scenes = [{"exposure": np.random.default_rng(0).uniform(0, 40, SHAPE)}, {"exposure": 500}]
    scenes += [{"exposure": 1e4}, {"cosmic_rays": 0.01}, {"light_drift": 1.5}]
    own = simulated(preset)
    for frames in (own.stack, own.stack[0], own.dark, *(simulated(preset, **each).stack for each in scenes)):
        assert warnings_of(mapped(preset), frames) == ""


def test_the_cameras_own_bend_and_telegraph_noise_are_no_cause_either(warnings_of):
    own = simulated(bend=0.5, telegraph=0.5, telegraph_step=-3.5)
    assert warnings_of(true_maps(own), own.stack) == ""


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"seed": 9}, "electron peaks"),
        ({"gain": 0.118}, "electron peaks"),
        ({"bias": 204}, "electron peaks"),
        ({"read_noise": 1}, "electron peaks"),
        ({"bias": 150}, "below the bias"),
        ({"bias": 1000}, "variance"),
    ],
)
def test_frames_of_another_camera_or_setting_are_warned_of(other, cause, warnings_of):
    assert cause in warnings_of(mapped(), simulated(**other).stack)


def test_stated_settings_are_compared(warnings_of):
    lit = {"camera": "C15550 ", "mode": "Ultra quiet", "gain": 2.0, "temperature": -20.0}
    alike = {"camera": "c15550", "gain": 2.001, "temperature": -19.0}
    inputs = [{"name": "old"}, {"name": "lit", "acquisition": lit}, {"name": "dark", "acquisition": alike}]
    assert list(belonging.acquisition_warnings(inputs)) == []
    for key, value in {"camera": "C14440", "mode": "Standard", "gain": "high", "temperature": 5.0}.items():
        (text,) = belonging.acquisition_warnings([*inputs, {"name": "dim", "acquisition": {key: value}}])
        assert f"The {key} is {value} for dim, and {lit[key]} for lit." in text

    maps = true_maps(simulated())
    maps.summary["inputs"][-1]["acquisition"] = lit
    frames = dataclasses.replace(open_stack(simulated().stack), acquisition={"gain": 4.0})
    assert "The gain is 4.0 for the array, and 2.0 for the maps." in warnings_of(maps, frames)
