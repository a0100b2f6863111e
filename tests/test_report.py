import base64
import copy
import html
import io
import re
import subprocess
import sys
import tracemalloc

import matplotlib
import numpy as np
import pytest
import tifffile
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from test_report_results import resized, results, run

import pchem_jax as pj
from pchem_jax.overview import number
from pchem_jax.plots.reducing import reduce_map
from pchem_jax.report.flags import COLOURS, flag_panel
from pchem_jax.report.noise import read_noise
from pchem_jax.report.page import write_report
from pchem_jax.report.quantities import map_panels
from pchem_jax.report.reading import rows_of
from pchem_jax.report.verdict import verdict


def words(path):
    page = path.read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def test_the_command_rewrites_the_report_from_saved_results(tmp_path):
    maps = results().maps
    maps.save(tmp_path)
    (tmp_path / "report.html").write_text("old")
    settings = dict.copy(matplotlib.rcParams)
    assert str(tmp_path / "report.html") in run("report", tmp_path)
    assert dict.copy(matplotlib.rcParams) == settings

    text = words(tmp_path / "report.html")
    opening = text[: text.index("Maps Flags")]
    assert verdict(maps.summary).heading in opening
    assert f"gain {number(np.median(maps.gain[maps.ok]))} e-/DN" in opening
    assert pj.Status.STUCK.advice in opening
    titles = ("Dark current: distribution", "Flagged pixels", "The tail", "Bias by column", "Peak spacing")
    for title in (
        *titles,
        "All samples",
        "Light over the run",
        "Typical: pixel",
        "Stuck: pixel",
        "stack.tif",
    ):
        assert title in text
    assert not list(tmp_path.glob(".*report*"))


def test_only_a_report_is_replaced_unasked(tmp_path):
    resized((2, 2), blank=True).save(tmp_path / "maps")
    (other := tmp_path / "notes.html").write_text("mine")
    with pytest.raises(pj.InputError, match="--overwrite"):
        run("report", tmp_path / "maps", "-o", other)
    assert other.read_text() == "mine"
    run("report", tmp_path / "maps", "-o", other, "--overwrite")
    run("report", tmp_path / "maps", "-o", other)
    assert "No pixel can be trusted" in words(other)
    assert "None has an estimate" in words(other)


@pytest.mark.parametrize(
    ("ok", "warnings", "grade"), [(100, [], "good"), (100, ["w"], "fair"), (80, [], "fair"), (40, [], "poor")]
)
def test_the_verdict_follows_the_flags_and_warnings(ok, warnings, grade):
    summary = copy.deepcopy(results().maps.summary) | {"shape": [10, 10], "warnings": warnings}
    summary["statistics"]["ok"] = ok
    assert verdict(summary).grade == grade


def test_one_flagged_pixel_at_an_odd_scale_without_checks(tmp_path):
    maps = resized((1, 1), scale=1e-25, status=pj.Status.MISFIT)
    maps.summary["checks"] = {"drift": [None, None], "spacing": None, "histogram": None}
    text = words(write_report(maps, tmp_path / "report.html"))
    assert "medians of flagged pixels" in text
    assert f"{number(float(maps.gain[0, 0]))} e-/DN" in text
    assert "Too few pixels or frames" in text


@pytest.mark.parametrize("shape", [(1, 3000), (3000, 1), (2, 25)])
def test_thin_maps_are_drawn(shape):
    maps = resized(shape)
    assert len(map_panels({"gain": reduce_map(maps.gain, maps.status)}, maps.summary)) == 2


def test_a_noisy_map_keeps_to_its_share_of_the_page(monkeypatch):
    monkeypatch.setattr("pchem_jax.report.quantities._ALL_MAPS", 2e5)
    gain = np.random.default_rng(0).normal(size=(300, 500))
    picture, _ = map_panels({"gain": reduce_map(gain)}, results().maps.summary)
    assert picture.source.startswith("data:image/jpeg")
    assert len(picture.source) < 3e5


def test_reducing_averages_the_ok_pixels_of_each_block():
    random = np.random.default_rng(0)
    values, status = random.normal(size=(1100, 1030)), (random.random((1100, 1030)) < 0.1).astype(np.uint16)
    values[:3, :3], status[:3, 3:6] = np.nan, 1
    found, ok = reduce_map(values, status), np.ma.masked_invalid(np.where(status, np.nan, values))
    assert found.image.shape == (367, 344)
    assert np.isnan(found.image[0, 0])
    assert (found.image[0, 1], found.trusted[0, 1]) == (pytest.approx(values[:3, 3:6].mean()), False)
    assert found.image[-1, -2] == pytest.approx(ok[1098:, 1026:1029].mean())
    np.testing.assert_allclose(found.row_means, ok.mean(1))
    np.testing.assert_allclose(found.column_means, ok.mean(0))


def test_a_mapped_file_is_reduced_in_bounded_memory(tmp_path):
    values = tifffile.memmap(tmp_path / "gain.tif", shape=(8192, 4096), dtype=np.float32)
    values[-1] = 16
    values.flush()
    tracemalloc.start()
    found = reduce_map(rows := rows_of(values))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows is not values
    assert peak < values.nbytes / 2
    assert (found.image[-1] == 1).all() and not found.image[:-1].any()


def test_one_flagged_pixel_shows_on_a_full_sensor():
    status = np.zeros((2304, 4096), np.uint16)
    status[::7, ::9], status[1000, 3000] = pj.Status.MISFIT, pj.Status.SATURATED
    counts = {flag.name: np.count_nonzero(status & int(flag)) for flag in pj.Status}
    source = flag_panel(status, {"statistics": {"flags": counts}, "origin": [0, 0]}).source
    picture = imread(io.BytesIO(base64.b64decode(source.partition(",")[2])))[..., :3]
    assert (np.abs(picture - to_rgb(COLOURS[pj.Status.SATURATED])).max(2) < 0.02).sum() >= 9


def test_the_tail_counts_every_pixel():
    noise, status = np.full((10, 10), 0.25), np.zeros((10, 10), np.uint16)
    noise[0, :3], status[0, :3] = (0.6, 2.0, np.nan), pj.Status.NOISY
    summary = {"statistics": {"over": "ok", "maps": {"read_noise": {"median": 0.25, "rms": 0.25}}}}
    table = dict(read_noise(noise, status, summary)[1])
    assert table["Above 0.5 e- (2 x the median)"] == "2 (2.0%)"
    assert table["Largest"] == "2 e-"
    assert table["Rms with flagged pixels"] == f"{number(np.sqrt(np.nanmean(noise**2)))} e-"


def test_help_imports_neither_jax_nor_matplotlib():
    code = "import sys, pchem_jax.cli.main; print(sorted({'jax', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
