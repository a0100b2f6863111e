"""No command replaces its input, its results' inputs, or a file that is not ours."""

import errno
import json
import os
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tifffile
from support import command

import pchem_jax as pj
from pchem_jax.files import map_files, store
from pchem_jax.files.inputs import file_marks
from pchem_jax.files.readers import open_stack
from pchem_jax.files.stack_files import write_stack

VERSION_1 = Path(__file__).parent / "formats" / "version_1"
FRAMES = np.random.default_rng(0).integers(195, 260, (40, 3, 4)).astype(np.uint16)


def write(name, frames=FRAMES):
    Path(name).parent.mkdir(exist_ok=True)
    tifffile.imwrite(name, frames, photometric="minisblack")


def record(**entry):
    """Make the results in maps/ say where their main stack came from."""
    summary = json.loads(Path("maps/summary.json").read_text())
    summary["inputs"][0] |= entry
    Path("maps/summary.json").write_text(json.dumps(summary))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("[!.]*") if path.is_file()}


def refused(line, cause):
    before = contents()
    ran = command(*line.split())
    assert (ran.code, contents()) == (1, before)
    assert cause in ran.err


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(VERSION_1, "maps")
    for name in ("lit.tif", "raw.tif", "bias.tif", "e_error_rate.tif", "set/f_1.tif", "set/f_2.tif"):
        write(name)
    record(paths=[str(tmp_path / "lit.tif")])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("characterize lit.tif --dark bias.tif -o .", "input of this command"),
        ("characterize bi*.tif -o set/..", "input of this command"),
        ("characterize lit.tif -o .", "did not write"),
        ("count maps raw.tif -o raw.tif", "input of this command"),
        ("count maps raw.tif -o new/../raw.tif", "input of this command"),
        ("count maps e_error_rate.tif -o e.tif", "input of this command"),
        ("count maps set -o set/f_2.tif", "input of this command"),
        ("count maps set/f_*.tif -o set/f_1.tif", "input of this command"),
        ("count maps raw.tif -o lit.tif", "fitted from"),
        ("count maps raw.tif -o maps/status.tif", "part of the results"),
        ("flux maps raw.tif -o raw.tif", "input of this command"),
        ("flux maps raw.tif -o lit.tif", "fitted from"),
        ("flux maps raw.tif -o maps/gain.tif", "part of the results"),
        ("export maps --format gdsc -o lit.tif", "fitted from"),
        ("export maps --format gdsc -o maps/gain.tif", "part of the results"),
        ("export maps --format mask -o maps/status.tif", "part of the results"),
        ("export maps --format csv -o maps/summary.json", "part of the results"),
        ("export maps --format smap -o lit.tif", "fitted from"),
        ("report maps -o maps/summary.json", "part of the results"),
        ("report maps -o lit.tif", "fitted from"),
        ("simulate --shape 3x4 -o maps/gain.tif", "part of the results"),
    ],
)
def test_overwrite_destroys_no_data(line, cause):
    refused(f"{line} --overwrite", cause)


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize(
    ("target", "line", "cause"),
    [
        ("raw.tif", "count maps raw.tif -o other.tif", "input of this command"),
        ("raw.tif", "count maps other.tif -o raw.tif", "input of this command"),
        ("lit.tif", "export maps --format gdsc -o other.tif", "fitted from"),
        ("maps/gain.tif", "export maps --format gdsc -o other.tif", "part of the results"),
        ("raw.tif", "inspect raw.tif --pixel 0,0 -o other.png", "input of this command"),
        ("run.toml", "simulate --config run.toml -o other.tif", "input of this command"),
    ],
)
def test_a_link_is_the_same_file(link, target, line, cause):
    Path("run.toml").write_text("frames = 5")
    try:
        link(target, next(word for word in line.split() if word.startswith("other")))
    except OSError:
        pytest.skip("this account cannot make links")
    refused(f"{line} --overwrite", cause)


PLAN = "plan --gain 0.1 --read-noise 0.3 --json"


@pytest.mark.parametrize("text", ['{"cells": [], "nbformat": 4}', "{ no JSON", "[1]", '{"gain": 0.1}'])
@pytest.mark.parametrize("line", [PLAN, "benchmark --json"])
def test_figures_spare_a_foreign_file(line, text):
    Path("mine.json").write_text(text)
    refused(f"{line} mine.json", "--overwrite")


def test_figures_replace_those_of_the_same_command():
    Path("plan.json").write_text("{}")
    assert command(*PLAN.split(), "plan.json", "--overwrite").code == 0
    assert command(*PLAN.split(), "plan.json", "--frames", 777).code == 0
    assert json.loads(Path("plan.json").read_text())["frames"] == 777
    refused("benchmark --json plan.json", "--overwrite")
    refused(f"{PLAN} maps/summary.json --overwrite", "part of the results")


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("count maps raw.tif -o out.tif", "out.tif"),
        ("flux maps raw.tif -o out.tif", "out_stderr.tif"),
        ("simulate --shape 3x4 -o out.tif", "out.tif"),
        ("export maps --format pyme -o out.tif", "out_variance.tif"),
    ],
)
def test_a_file_that_appears_during_a_run_is_spared(monkeypatch, line, name, links):
    imwrite = tifffile.imwrite

    def write_as_another_file_appears(*arguments, **options):
        Path(name).write_text("mine")
        return imwrite(*arguments, **options)

    monkeypatch.setattr(tifffile, "imwrite", write_as_another_file_appears)
    if not links:
        monkeypatch.setattr(os, "link", mock.Mock(side_effect=PermissionError(errno.EPERM, "No links")))
    ran, kept = command(*line.split()), name.replace(".tif", ".new.tif")
    assert (ran.code, Path(name).read_text()) == (1, "mine")
    assert f"kept as {kept}" in ran.err and tifffile.imread(kept).shape[-2:] == (3, 4)


def test_a_map_that_appears_during_a_fit_is_spared():
    def copy_a_map(stage, done, total):
        shutil.copy("maps/gain.tif", "new/gain.tif")

    stack = pj.simulate(shape=(2, 3)).stack
    with pytest.raises(pj.InputError, match=r"gain\.tif already exists.*maps are kept"):
        pj.characterize(stack, output="new", progress=copy_a_map)
    assert Path("new/gain.tif").read_bytes() == Path("maps/gain.tif").read_bytes()
    assert pj.characterize(stack, output="new", overwrite=True).summary["timing"]["resumed_pixels"] == 6


def test_finished_outputs_outlive_a_failed_rename(monkeypatch):
    monkeypatch.setattr(Path, "replace", mock.Mock(side_effect=PermissionError(errno.EACCES, "In use")))
    write("out.tif")
    ran = command("flux", "maps", "raw.tif", "-o", "out.tif", "--overwrite")
    assert (
        ran.code == 1
        and "Cannot write out.tif: In use. The finished output is kept as out.new.tif" in ran.err
    )
    assert tifffile.imread("out.new.tif").shape == tifffile.imread("out_stderr.new.tif").shape == (3, 4)
    np.testing.assert_array_equal(tifffile.imread("out.tif"), FRAMES)


def test_a_recorded_input_is_known_as_a_member_and_after_a_move():
    record(paths=[str(Path("set/f_*.tif").absolute())])
    refused("export maps --format gdsc -o set/f_2.tif --overwrite", "fitted from")
    record(paths=None, file_marks=file_marks(open_stack("set")))
    Path("set/f_2.tif").rename("renamed.tif")
    refused("export maps --format gdsc -o renamed.tif --overwrite", "fitted from")
    assert command("export", "maps", "--format", "gdsc", "-o", "raw.tif", "--overwrite").code == 0


def test_each_file_of_an_export_is_guarded_before_any_is_written():
    Path("lit.tif").rename("camera_variance.tif")
    record(paths=[str(Path("camera_variance.tif").absolute())])
    refused("export maps --format pyme -o camera.tif --overwrite", "fitted from")


def test_a_file_that_describes_the_frames_is_an_input_too():
    FRAMES.tofile("movie.raw")
    Path("movie.yaml").write_text("Byte Order: <\nData Type: uint16\nFrames: 40\nHeight: 3\nWidth: 4\n")
    record(paths=[str(Path("movie.raw").absolute())])
    refused("export maps --format csv -o movie.yaml --overwrite", "fitted from")


def test_only_a_report_replaces_the_report():
    Path("maps/report.html").write_text('<meta name="generator" content="pchem-jax">')
    refused("export maps --format csv -o maps/report.html --overwrite", "only a report")


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_a_pipe_is_not_replaced_by_a_file():
    os.mkfifo("pipe")
    refused("export maps --format csv -o pipe --overwrite", "a device or a pipe")


def test_python_has_the_same_guard():
    before = contents()
    with pytest.raises(FileExistsError, match="input of this command"):
        pj.characterize("lit.tif", dark=tifffile.memmap("bias.tif", mode="r"), output=".", overwrite=True)
    with pytest.raises(FileExistsError, match="did not write"):
        pj.load("maps").save(".", overwrite=True)
    with pytest.raises(FileExistsError, match="part of the results"):
        write_stack(Path("maps/gain.tif"), [FRAMES], FRAMES.shape, FRAMES.dtype, overwrite=True)
    assert contents() == before


def test_in_a_results_folder_only_our_files_are_replaced():
    maps = pj.load("maps")
    Path("maps/report.html").write_text("my page")
    write("maps/stack.tif")
    refused("report maps", "did not write")
    refused("characterize raw.tif -o maps --overwrite", "did not write")
    refused("export maps --format gdsc -o maps/stack.tif --overwrite", "did not write")
    refused("demo -o maps --overwrite", "did not write")
    for _ in range(2):
        assert command("export", "maps", "--format", "gdsc", "-o", "maps/camera.tif", "--overwrite").code == 0
    maps.save("maps", overwrite=True)
    assert Path("maps/report.html").read_text() == "my page"
    write("maps/dark_current.tif")
    with pytest.raises(FileExistsError, match="did not write"):
        maps.save("maps", overwrite=True)
    np.testing.assert_array_equal(tifffile.imread("maps/dark_current.tif"), FRAMES)


@pytest.mark.parametrize("mapped_above", [0, 2**28])
def test_a_changed_or_swapped_map_is_noticed(monkeypatch, mapped_above):
    monkeypatch.setattr(store, "_MAPPED_ABOVE", mapped_above)
    maps = pj.load("maps")
    maps.save("new")
    tifffile.imwrite("new/gain.tif", maps.gain, byteorder=">", compression="zlib")
    np.testing.assert_array_equal(pj.load("new").gain, maps.gain)
    tifffile.imwrite("new/gain.tif", maps.gain * 1.001, **map_files.tiff_options("gain", "e-/DN"))
    with pytest.raises(pj.InputError, match=r"gain\.tif was changed"):
        pj.load("new")
    shutil.copytree(VERSION_1, "old")
    shutil.copy("old/sigma.tif", "old/gain.tif")
    with pytest.raises(pj.InputError, match="holds the map sigma"):
        pj.load("old")


def test_where_mapping_locks_a_file_loaded_results_do_not_hold_theirs(monkeypatch):
    monkeypatch.setattr(store, "_MAPPED_ABOVE", 0)
    monkeypatch.setattr(map_files, "_MAPPING_LOCKS", True)
    maps, gain = pj.load("maps"), tifffile.imread("maps/gain.tif")
    size = Path("maps/gain.tif").stat().st_size
    with Path("maps/gain.tif").open("rb+") as file:
        file.seek(size - gain.nbytes)
        file.write(bytes(gain.nbytes))
    assert isinstance(maps["gain"], np.memmap)
    maps.save("maps", overwrite=True)
    np.testing.assert_array_equal(pj.load("maps").gain, gain)


def test_a_map_that_another_program_holds_loses_nothing(monkeypatch):
    maps, unlink = pj.load("maps"), Path.unlink
    maps.gain[:] = 0.5

    def held(path, **options):
        if path.name == "sigma.tif":
            raise PermissionError(13, "in use", str(path))
        unlink(path, **options)

    with monkeypatch.context() as patch, pytest.raises(pj.InputError, match=r"sigma\.tif: close"):
        patch.setattr(Path, "unlink", held)
        maps.save("maps", overwrite=True)
    assert (pj.load("maps").gain == 0.5).all()


def test_a_comparison_replaces_only_what_its_earlier_run_wrote():
    line = f"compare {VERSION_1} maps -o change --overwrite"
    assert command(*line.split()).code == 0
    shutil.copy("change/gain_difference.tif", "change/gain_difference_kept.tif")
    write_stack(Path("change/stack_difference.tif"), [FRAMES], FRAMES.shape, FRAMES.dtype, overwrite=False)
    maps = pj.load("maps")
    pj.compare(maps, maps).save("change", overwrite=True)
    assert not Path("change/comparison.html").exists()  # it was the earlier comparison's page
    assert Path("change/gain_difference_kept.tif").exists() and Path("change/stack_difference.tif").exists()
    Path("change/stack_difference.tif").replace("change/gain_difference.tif")
    refused(line, "not as an earlier run of compare left it")


def test_a_simulation_replaces_only_what_its_earlier_run_wrote():
    line = "simulate --shape 3x4 --frames 40 --dark-frames 40 -o data --overwrite"
    assert command(*line.split()).code == command(*line.split(), "--seed", 1).code == 0
    write("data/dark.tif")
    refused(line, "not as an earlier run of simulate left it")


def test_a_map_replaces_no_other_output():
    write_stack(Path("out/exposure.tif"), [FRAMES], FRAMES.shape, FRAMES.dtype, overwrite=False)
    with pytest.raises(pj.InputError, match="no map of earlier results"):
        pj.load(VERSION_1).save("out", overwrite=True)
    np.testing.assert_array_equal(tifffile.imread("out/exposure.tif"), FRAMES)
