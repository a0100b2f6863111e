"""The simulator makes the faults that it is asked for, and its truth describes its frames."""

import hashlib

import numpy as np
import pytest
import tifffile
from support import command

import pchem_jax as pj

QUIET = {
    "shape": (4, 5),
    "frames": 4000,
    "gain": 0.02,
    "read_noise": 0.02,
    "read_noise_spread": 0,
    "bias": 2000,
}


def electrons(frames, truth):
    return (frames - truth.bias) * truth.gain


def test_a_seed_draws_the_frames_that_it_always_has():
    faults = dict.fromkeys(
        ("stuck", "flickering", "saturated", "noisy", "uneven_spacing", "light_drift"), 0.1
    )
    made = pj.simulate(
        shape=(5, 7), frames=200, dark_frames=50, seed=3, telegraph=0.2, cosmic_rays=0.01, **faults
    )
    assert hashlib.sha256(made.stack.tobytes() + made.dark.tobytes()).hexdigest()[:16] == "7a654994c1bf8a24"


@pytest.mark.parametrize(
    "bend",
    [
        {"bend": -0.3, "bend_spread": 0.1, "bend_shape": [0, 0.1, 0.9, 1]},
        {"uneven_spacing": 0.1},
        {"falling": True, "bend": 0.2},
    ],
)
def test_samples_lie_on_the_true_peaks(bend):
    made = pj.simulate(**QUIET, **bend)
    peaks = made.truth.peaks(25)
    assert np.abs(made.stack[:, None] - peaks).min(1).std() < 1
    first = abs(peaks[1] - peaks[0]) / abs(peaks[-1] - peaks[-2])
    expected = {-0.3: 0.97, None: 1.1, 0.2: 1.1}[bend.get("bend")]
    assert first.mean() == pytest.approx(expected, abs=0.01)
    assert (made.stack.mean() < 2000) == made.truth.falling


@pytest.mark.parametrize(
    "faults",
    [
        {"traps": 2.5, "trap_spread": 0.4},
        {"crosstalk": 0.2},
        {"traps": 1.5, "trap_capture": 1, "crosstalk": 0.1},
    ],
)
def test_the_truth_has_the_moments_of_the_electrons_read_out(faults):
    made = pj.simulate(**QUIET | {"frames": 20_000}, levels=[0.5, 60], dark_frames=20_000, **faults)
    truth = made.truth
    means = (truth.exposure, *truth.level_exposures, truth.dark_exposure)
    for frames, mean in zip((made.stack, *made.levels, made.dark), means, strict=True):
        read = electrons(frames, truth)
        assert np.abs((read.mean(0) - mean) / read.std(0)).max() < 5 / 20_000**0.5
    read = electrons(made.stack, truth)
    np.testing.assert_allclose(read.var(0) / read.mean(0), truth.dispersion, rtol=0.05)
    assert truth.dispersion.min() > 1.05


def test_traps_take_most_from_a_weak_signal():
    truth = pj.simulate(shape=(1, 1), frames=1, traps=2, exposure=1e-3, levels=[100]).truth
    assert truth.exposure / 1e-3 == pytest.approx(0.7**2, rel=1e-3)
    assert truth.level_exposures[0] == pytest.approx(98)


@pytest.mark.parametrize(
    ("form", "step", "levels"),
    [
        ("one-sided", -2, {-2: 0.2, 0: 0.8}),
        ("two-level", 2, {-1: 0.8, 1: 0.2}),
        ("three-level", 2, {-2: 0.1, 0: 0.8, 2: 0.1}),
    ],
)
def test_telegraph_noise_has_its_form(form, step, levels):
    jumps = {"telegraph_form": form, "telegraph_step": step, "telegraph_share": 0.2, "telegraph_spread": 0}
    made = pj.simulate(**QUIET, exposure=0, telegraph=1, **jumps)
    values, counts = np.unique(np.rint(electrons(made.stack, made.truth)), return_counts=True)
    assert dict(zip(values, counts / counts.sum(), strict=True)) == pytest.approx(levels, abs=0.01)


def test_a_dark_stack_can_disagree():
    made = pj.simulate(exposure=0, dark_exposure=0, frames=50, dark_frames=50, dark_offset=-9, dark_noise=1.5)
    assert made.dark.mean() - made.stack.mean() == pytest.approx(-9, abs=0.05)
    assert made.dark.var(0).mean() / made.stack.var(0).mean() == pytest.approx(1.5**2, rel=0.02)


def test_rows_and_frames_share_noise():
    made = pj.simulate(**QUIET, exposure=0, row_noise=0.3, frame_noise=0.4)
    read = electrons(made.stack, made.truth)
    assert np.mean(read[:, 0, 0] * read[:, 0, 1]) == pytest.approx(0.3**2 + 0.4**2, rel=0.1)
    assert np.mean(read[:, 0, 0] * read[:, 1, 0]) == pytest.approx(0.4**2, rel=0.1)


def test_codes_have_uneven_widths():
    ramp = np.linspace(100, 400, 3000).reshape(50, 60)
    made = pj.simulate(shape=ramp.shape, frames=300, exposure=0, bias=ramp, bias_spread=0, uneven_codes=0.2)
    counts = np.bincount(made.stack.ravel())[120:380]
    assert counts.std() / counts.mean() == pytest.approx(0.2, rel=0.15)


def test_the_command_writes_every_level(tmp_path):
    ran = command("simulate", "-o", tmp_path, "--preset", "qcmos", "--shape", "3x4", "--frames", "40")
    expected = pj.simulate("qcmos", shape=(3, 4), frames=40)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "level_2.tif"), expected.levels[1])
    assert "level_2.tif" in ran.out
    with np.load(tmp_path / "truth.npz") as truth:
        np.testing.assert_array_equal(truth["level_exposures"], expected.truth.level_exposures)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"levels": 3}, "levels must be a list"),
        ({"levels": [-1]}, "levels cannot be negative"),
        ({"bend_shape": [0.5, 1]}, "must begin with 0"),
        ({"bend": 0.1, "uneven_spacing": 0.1}, "itself a bend"),
        ({"telegraph_form": "both"}, "one-sided, two-level, three-level"),
        ({"crosstalk": 1}, "at most 0.9"),
        ({"falling": "yes"}, "true or false"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, cause):
    with pytest.raises(pj.InputError, match=cause):
        pj.simulate(**settings)
