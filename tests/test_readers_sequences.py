"""Folders, globs and lists of files."""

import pickle

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from reader_files import FRAMES, OTHER, TWO, assert_reads, assert_refused, opened

from pchem_jax.errors import MissingFileError

WRITERS = {
    ".TIF": tifffile.imwrite,
    ".tiff": lambda path, frame: tifffile.imwrite(path, frame, compression="zlib"),
    ".fits": fits.writeto,
    ".npy": np.save,
    ".npz": np.savez_compressed,
    ".raw": lambda path, frame: frame.tofile(path),
}


def write_frames(folder, pattern, frames=FRAMES, write=tifffile.imwrite):
    paths = [folder / pattern.format(number) for number in range(1, len(frames) + 1)]
    for path, frame in zip(paths, frames, strict=True):
        write(path, frame)
    return paths


@pytest.mark.parametrize("suffix", WRITERS)
def test_frames_are_in_natural_order_without_system_files(tmp_path, suffix):
    folder = tmp_path / "séance [3]"
    folder.mkdir()
    paths = write_frames(folder, "img [a] {}" + suffix, write=WRITERS[suffix])
    for name in (f"._img [a] 1{suffix}", ".DS_Store", "Thumbs.db", "metadata.txt"):
        (folder / name).write_bytes(b"\0\5\26\7")
    for source in (folder, f"{folder}/", folder / "*", f"{folder}/img [a] *{suffix}", paths):
        assert assert_reads(source, FRAMES, raw_shape="18x26", raw_dtype="u2") == ""


def test_a_list_keeps_its_order_unless_a_shell_made_it(tmp_path):
    paths = write_frames(tmp_path, "f{}.tif")
    (tmp_path / "Thumbs.db").write_bytes(b"1")
    assert_reads(paths[::-1], FRAMES[::-1])
    assert "alphabetically" in assert_reads(sorted(map(str, tmp_path.iterdir())), FRAMES)
    assert "twice" in assert_reads([*paths, paths[0]], FRAMES)


def test_a_glob_may_hold_a_set_of_characters(tmp_path):
    write_frames(tmp_path, "f{}.tif")
    assert_reads(tmp_path / "f[1-4].tif", FRAMES[:4])


def test_gaps_and_other_files_are_reported(tmp_path):
    paths = write_frames(tmp_path, "cam2_{:04}.tif")
    for index in (3, 6, 7):
        paths[index].unlink()
    (tmp_path / "preview.png").write_bytes(b"1")
    notes = assert_reads(tmp_path, np.delete(FRAMES, [3, 6, 7], 0))
    assert "3 files missing: 4, 7 to 8" in notes
    assert "preview.png" in notes


def test_parts_of_one_recording_are_joined(tmp_path):
    tifffile.imwrite(tmp_path / "run.tif", FRAMES[:5])
    tifffile.imwrite(tmp_path / "run_2.tif", FRAMES[5:10], byteorder=">")
    tifffile.imwrite(tmp_path / "run_10.tif", FRAMES[10:], compression="zlib")
    assert "run.tif, run_2.tif, run_10.tif" in assert_reads(tmp_path, FRAMES)


def test_a_folder_of_two_stacks_is_not_mixed(tmp_path):
    write_frames(tmp_path, "lit_{}.tif")
    write_frames(tmp_path, "dark_{}.tif", OTHER)
    assert_refused(tmp_path, r"dark_\*\.tif, lit_\*\.tif")
    assert_reads(tmp_path / "dark_*.tif", OTHER)


def test_channels_in_file_names_are_not_mixed(tmp_path):
    for channel in range(2):
        write_frames(tmp_path, f"img_channel00{channel}_position000_time{{:09}}_z000.tif", TWO[:, channel])
    assert_refused(tmp_path, "2 channels.*--channel")
    assert assert_reads(tmp_path, OTHER, channel=1) == ""


@pytest.mark.parametrize("odd", [FRAMES[0].T, FRAMES[0].astype("f4")])
def test_a_file_that_differs_is_named(tmp_path, odd):
    tifffile.imwrite(write_frames(tmp_path, "f{}.tif")[6], odd)
    assert_refused(tmp_path, r"f7\.tif holds.*but f1\.tif")


def test_folders_without_frames(tmp_path):
    assert_refused(tmp_path, "no frame files")
    (tmp_path / "Pos0").mkdir()
    assert_refused(tmp_path, "Pos0")
    (tmp_path / "Pos0" / "f1.png").write_bytes(b"1")
    assert_refused(tmp_path / "Pos0", "PNG")


@pytest.mark.parametrize(
    "name", ["absent.tif", "absent/*.tif", "absent.h5::lit", r"data\run.tif", "a[1].tif"]
)
def test_a_missing_path(tmp_path, name):
    with pytest.raises(MissingFileError, match=r"backslashes" if "\\" in name else r"Check the path"):
        opened(tmp_path / name)


def test_home_and_relative_paths_outlive_the_working_folder(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", FRAMES)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    assert_reads("~/a.npy", FRAMES)
    monkeypatch.chdir(tmp_path)
    pickled = pickle.dumps(opened("a.npy"))
    monkeypatch.chdir(tmp_path.parent)
    assert_reads(pickle.loads(pickled), FRAMES)


@pytest.mark.parametrize("suffix", [".TIF", ".npz"])
def test_more_files_than_may_be_open(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    frames = np.resize(FRAMES, (300, 3, 5))
    write_frames(tmp_path, "f{}" + suffix, frames, WRITERS[suffix])
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (200, limits[1]))
    try:
        assert_reads(tmp_path, frames)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
