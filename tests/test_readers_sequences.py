"""Folders, globs and lists of files."""

import pickle
from datetime import datetime, timedelta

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


def write_named(folder, names):
    """Tiny frames whose value is their place in `names`."""
    for value, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True)
        np.save(folder / f"{name}.npy", np.full((2, 2), value))


def values(source, **options):
    return opened(source, **options).read()[:, 0, 0].tolist()


def clock(step, start=datetime(2025, 12, 31, 23, 59, 50)):
    return [start + timedelta(seconds=step * index) for index in range(24)]


IN_ORDER = {
    "backwards": [f"{i:06}"[::-1] + "img" for i in range(24)],
    "backwards from one": ["f" + f"{i:04}"[::-1] for i in range(1, 25)],
    "in steps of 100": [f"t{100 * i:05}" for i in range(24)],
    "after a temperature": [f"T{20 + i * 7 % 11}_n{i}" for i in range(24)],
    "after a reading": [f"mean{(i * 7919) % 1000}_{i:03}" for i in range(24)],
    "after a decimal": [f"img_{20 + i * 7 % 11 / 10}C_{i}" for i in range(24)],
    "after a time of day": [f"{time:%H%M%S}_{i}" for i, time in enumerate(clock(1))],
    "before a time of day": [f"{i}_{time:%H-%M-%S}" for i, time in enumerate(clock(0.5))],
    "only a time": [f"img_{time:%Y-%m-%d_%H-%M-%S}" for time in clock(7)],
    "day first": [f"img_{time:%d.%m.%Y %H.%M.%S}" for time in clock(7)],
    "through midnight": [f"img_{time:%H%M%S}" for time in clock(1)],
    "milliseconds": [f"{time:%Y%m%dT%H%M%S.%f}"[:-3] for time in clock(0.37)],
    "seconds": [f"t{i / 4}s" for i in range(24)],
    "epoch": [f"{1766000000 + i * 0.13:.3f}" for i in range(24)],
    "split": ["rec", "rec@0001", "rec@0002"],
    "copies": ["img", *(f"img ({i})" for i in range(2, 13))],
    "one position": [f"P1_T{i}" for i in range(24)],
}


@pytest.mark.parametrize("kind", IN_ORDER)
def test_the_counter_sets_the_order(tmp_path, kind):
    write_named(tmp_path, names := IN_ORDER[kind])
    for source in (tmp_path, tmp_path / "*.npy", sorted(map(str, tmp_path.iterdir()))):
        assert values(source) == list(range(len(names)))


@pytest.mark.parametrize(
    ("pattern", "option"),
    [
        ("P{s}_T{t:03}", "position"),
        ("t{t}_s{s}", "position"),
        ("Pos{s}/img_{t}", "position"),
        ("run_w{s}_t{t}", "channel"),
        ("f{t:04}_amp{s}", "channel"),
        ("cam{s}_{n}", "channel"),
        ("shot{t}_{s}", "position"),
        ("run{s}_{t}", "position"),
        ("{n:04}_{s}", "position"),
        ("{s}0ms_{t}", "position"),
    ],
)
def test_stacks_that_share_a_folder_need_a_choice(tmp_path, pattern, option):
    write_named(tmp_path, [pattern.format(s=n % 2 + 1, t=n // 2, n=n) for n in range(24)])
    source = tmp_path / "**" / "*.npy"
    assert_refused(source, f"has 2 .*--{option}.*--dataset all")
    assert values(source, **{option: 20 if "ms" in pattern else 2}) == list(range(1, 24, 2))
    assert sorted(values(source, dataset="all")) == list(range(24))


@pytest.mark.parametrize("pattern", ["{kind}_{t}", "{t}_{kind}", "{n}_{kind}"])
def test_named_stacks_are_not_mixed_by_a_glob_or_a_shell(tmp_path, pattern):
    write_named(tmp_path, [pattern.format(kind=("lit", "dark")[n % 2], t=n // 2, n=n) for n in range(24)])
    for source in (tmp_path, tmp_path / "*.npy", sorted(tmp_path.iterdir())):
        assert_refused(source, "more than one stack")


def test_a_shell_does_not_mix_positions(tmp_path):
    write_named(tmp_path, [f"P{n % 2}_T{n // 2}" for n in range(24)])
    assert_refused(sorted(tmp_path.iterdir()), "2 positions")
    assert "more than one stack" in opened(sorted(tmp_path.iterdir(), reverse=True)).notes[0]
    assert values(sorted(tmp_path.iterdir()), position=0) == list(range(0, 24, 2))


@pytest.mark.parametrize("suffix", [".TIF", ".fits", ".npy"])
def test_two_images_a_shot(tmp_path, suffix):
    write_frames(tmp_path, "shot{}" + suffix, TWO, WRITERS[suffix])
    assert_refused(tmp_path, "holds 2 images.*--channel")
    assert assert_reads(tmp_path, OTHER, channel=1) == ""
    assert_reads(tmp_path, OTHER, frames="1::2")
    assert_reads(tmp_path, TWO.reshape(24, 18, 26), dataset="all")


def test_an_hdu_an_amplifier(tmp_path):
    for number, pair in enumerate(TWO):
        fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, pair)]).writeto(tmp_path / f"f{number}.fits")
    assert_refused(tmp_path, "datasets 1, 2.*--dataset 1")
    assert assert_reads(tmp_path, OTHER, dataset=2) == ""
