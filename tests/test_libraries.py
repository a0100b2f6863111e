"""Agreeing with the libraries that the package stands on: how to install them, and what they read."""

import importlib.util
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import command
from true_maps import true_maps

import pchem_jax as pj
from pchem_jax.files.extras import EXTRAS, install_hint

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]


def test_the_hints_name_what_the_extras_declare():
    declared = PROJECT["optional-dependencies"]
    own = {name: wanted for name, wanted in declared.items() if name not in ("all", "test", "dev")}
    assert {name: [wanted] for name, wanted in EXTRAS.items()} == own


def test_every_library_has_a_lower_bound():
    wanted = [*PROJECT["dependencies"], *EXTRAS.values()]
    assert [each for each in wanted if ">=" not in each and not each.startswith("jax[")] == []


def test_a_hint_installs_the_library_into_the_running_environment(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/my env/python")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: object())
    assert install_hint("cuda12") == '"/my env/python" -m pip install "jax[cuda12]"'
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert install_hint("hdf5plugin") == 'uv pip install "hdf5plugin" --python "/my env/python"'


def test_astropy_reads_every_map_with_its_unit(tmp_path):
    read = pytest.importorskip("astropy.nddata").CCDData.read
    maps = true_maps(pj.simulate("qcmos", shape=(3, 4), frames=50, dark_frames=50), light=[4, 8, 20])
    maps.save(tmp_path / "maps")
    assert command("export", tmp_path / "maps", "--format", "fits", "-o", tmp_path / "maps.fits").code == 0
    found = {name: read(tmp_path / "maps.fits", hdu=name, memmap=False) for name in maps.summary["units"]}
    for name, image in found.items():
        np.testing.assert_array_equal(image.data, maps[name])
    assert found["gain"].unit * found["sigma"].unit == found["read_noise"].unit == "electron"
    assert found["status"].unit == found["dispersion"].unit == ""
    assert read(tmp_path / "maps.fits", memmap=False).unit == "electron / adu"
