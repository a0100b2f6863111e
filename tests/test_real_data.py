"""Measured data, against reference values from independent float64 fits."""

import numpy as np
import pytest
import tifffile

import pchem_jax as pj


@pytest.mark.parametrize("name", ["led02", "led04"])
def test_a_qcmos_alone(real_data, name):
    maps = pj.characterize(real_data / "qcmos" / f"{name}.tif")
    gain, bias, noise = (np.nanmedian(maps[name]) for name in ("gain", "bias", "read_noise"))
    print(f"{gain:.4f} e-/DN, {bias:.2f} DN, {noise:.3f} e-, {maps.ok.sum()} of 50 ok")
    assert 0.104 <= gain <= 0.110
    assert 198.4 <= bias <= 199.8
    assert 0.29 <= noise <= 0.35
    assert maps.ok.mean() > 0.75


@pytest.mark.parametrize(("name", "gain", "exposure"), [("led08", 0.1114, 5.29), ("led14", 0.1138, 10.96)])
def test_a_dark_stack_puts_the_zero_peak_right(real_data, name, gain, exposure):
    stack, dark = real_data / "qcmos" / f"{name}.tif", tifffile.imread(real_data / "qcmos" / "dark.tif")
    maps = pj.characterize(stack, dark=dark)
    near = (np.abs(maps.bias - dark.mean(0)) * maps.gain < 0.4).mean()
    print(f"{near:.0%} of biases near the dark mean, {maps.ok.sum()} of 50 ok")
    assert near >= 0.95
    assert np.median(maps.gain) == pytest.approx(gain, rel=0.01)
    assert np.median(maps.exposure) == pytest.approx(exposure, rel=0.01)
    assert any("spacing is uneven" in warning for warning in maps.warnings)

    alone = pj.characterize(stack)
    assert (np.abs(alone.bias - maps.bias) * maps.gain < 0.5)[alone.ok].all()
    assert any("rests on the Poisson shape" in warning for warning in alone.warnings)


def test_a_ccd_needs_its_dark_stack(real_data):
    flat, dark = real_data / "ccd" / "flat.tif", real_data / "ccd" / "dark.tif"
    maps = pj.characterize(flat, dark=dark)
    gain = maps.summary["statistics"]["gain_spread"]["sensor_gain"]
    print(f"sensor gain {gain:.3f} e-/DN, median {np.median(maps.gain):.3f}")
    assert gain == pytest.approx(3.61, rel=0.03)
    assert np.median(maps.gain) == pytest.approx(3.61, rel=0.03)
    assert pj.photon_transfer(flat, dark).sensor_gain == pytest.approx(3.61, rel=0.01)

    alone = pj.characterize(flat, roi="0:32,0:48")
    assert alone.flagged(pj.Status.NO_PEAKS).mean() > 0.99
    assert any("dark stack is needed" in warning for warning in alone.warnings)


def test_sipm_histograms_are_misfits(real_data):
    paths = list((real_data / "sipm").glob("*.csv"))
    assert len(paths) == 2
    for path in paths:
        found = pj.fit(*np.loadtxt(path, delimiter=",", skiprows=1).T)
        assert pj.Status.MISFIT in found.status
        assert 1 / found.gain == pytest.approx(28, rel=0.05)
