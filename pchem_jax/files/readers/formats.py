"""Tell a file's format from its first bytes and its name, and open it."""

import stat
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from pchem_jax.errors import InputError
from pchem_jax.files.readers import fits, hdf5, npy, npz, raw, tiff, zarr
from pchem_jax.files.readers.checks import COPY_AGAIN, reading
from pchem_jax.files.readers.frames import Frames
from pchem_jax.files.readers.members import Attached
from pchem_jax.files.readers.options import ReadOptions


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    open: Callable[[Path, ReadOptions], Frames]
    has_datasets: bool = True


class Refusal(NamedTuple):
    what: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    mend: str


HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
GZIPPED_FITS = (".fits.gz", ".fit.gz", ".fts.gz")
TIFF = Format(
    "TIFF",
    (".tif", ".tiff", ".btf", ".tf8", ".tf2", ".stk"),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    tiff.open_file,
)
FITS = Format("FITS", (".fits", ".fit", ".fts", ".fz", *GZIPPED_FITS), (b"SIMPLE  =",), fits.open_file)
HDF5 = Format(
    "HDF5", (".h5", ".hdf5", ".hdf", ".he5", ".nxs", ".mat"), (HDF5_SIGNATURE, b"MATLAB 7.3"), hdf5.open_file
)
RAW = Format("raw", (".raw", ".bin", ".dat"), (), raw.open_file, has_datasets=False)
ZARR = Format("Zarr", (".zarr",), (), zarr.open_file)
FORMATS = (
    TIFF,
    FITS,
    HDF5,
    Format("NumPy", (".npy",), (b"\x93NUMPY",), npy.open_file, has_datasets=False),
    Format("NumPy archive", (".npz",), (b"PK\3\4", b"PK\5\6"), npz.open_file),
    ZARR,
    RAW,
)

_EXPORT = "Export the raw frames as uncompressed TIFF from the program that recorded them"
_CONVERT = f"{_EXPORT}, or convert the file with Bio-Formats."
_RESAVE_MATLAB = "In MATLAB, load it and save it again with save(filename, '-v7.3')."
REFUSALS = (
    Refusal(
        "a Hamamatsu DCIMG recording",
        (".dcimg",),
        (b"DCIMG",),
        "Convert it to TIFF: export it from HCImage or Hamamatsu's DCIMG tools, or open it in Fiji with "
        "Bio-Formats and save it as TIFF.",
    ),
    Refusal("a MATLAB file older than v7.3", (), (b"MATLAB 5.0",), _RESAVE_MATLAB),
    Refusal("a PNG picture", (".png",), (b"\x89PNG",), f"{_EXPORT}."),
    Refusal(
        "a JPEG picture", (".jpg", ".jpeg", ".jp2"), (b"\xff\xd8\xff\xe0", b"\xff\xd8\xff\xe1"), f"{_EXPORT}."
    ),
    Refusal(
        "a picture", (".bmp", ".gif", ".webp", ".pgm", ".ppm", ".heic"), (b"GIF87a", b"GIF89a"), f"{_EXPORT}."
    ),
    Refusal(
        "a video",
        (".avi", ".mp4", ".mov", ".mkv", ".wmv", ".mpg", ".webm", ".ser", ".cine"),
        (),
        f"{_EXPORT}.",
    ),
    Refusal("a colour camera's raw picture", (".dng", ".nef", ".cr2", ".cr3", ".arw"), (), f"{_EXPORT}."),
    Refusal("a Nikon ND2 file", (".nd2",), (b"\xda\xce\xbe\x0a",), _CONVERT),
    Refusal("a Zeiss CZI file", (".czi",), (b"ZISRAWFILE",), _CONVERT),
    Refusal("a Princeton Instruments SPE file", (".spe",), (), _CONVERT),
    Refusal("an Andor SIF file", (".sif", ".sifx"), (b"Andor Technology",), _CONVERT),
    Refusal(
        "a microscope's own file",
        (".lif", ".lsm", ".oib", ".oir", ".vsi", ".cxd", ".his", ".dm3", ".dm4", ".mrc"),
        (),
        _CONVERT,
    ),
    Refusal("a pickle", (".pkl", ".pickle", ".pt"), (), "Save the frames with numpy.save."),
    Refusal(
        "a text file",
        (".txt", ".csv", ".json", ".toml", ".xml", ".md", ".log", ".ini", ".yaml"),
        (),
        "Give the file that holds the frames.",
    ),
    Refusal(
        "a compressed archive", (".gz", ".bz2", ".xz", ".7z", ".rar", ".tar", ".zst"), (), "Unpack it first."
    ),
)


def named_format(path: Path) -> Format | None:
    """The format that a file's extension claims."""
    name = path.name.lower()
    return next((known for known in FORMATS if name.endswith(known.suffixes)), None)


def open_file(path: Path, options: ReadOptions) -> Frames:
    with reading(path):
        found = ZARR if path.is_dir() else _detect(path)
        if isinstance(options.dataset, Attached) and not found.has_datasets:
            raise InputError(f"{path.name} holds one array and no datasets. Leave out ::{options.dataset}.")
        return found.open(path, options).described(sidecars=[path] if found is not ZARR else [])


def _detect(path: Path) -> Format:
    status, named, name = path.stat(), named_format(path), path.name.lower()
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a pipe or a device. Save the frames to a file, and give that.")
    if not status.st_size:
        raise InputError(f"{path.name} is empty (0 bytes). {COPY_AGAIN}")
    with path.open("rb", buffering=0) as file:
        head = file.read(4096 + len(HDF5_SIGNATURE))
    if name.endswith(GZIPPED_FITS):
        return FITS
    for refusal in REFUSALS:
        if name.endswith(refusal.suffixes) or head.startswith(refusal.signatures):
            raise InputError(f"{path.name} is {refusal.what}, which is not supported. {refusal.mend}")
    for known in FORMATS:
        if head.startswith(known.signatures):
            return known
    if any(head.startswith(HDF5_SIGNATURE, user_block) for user_block in (512, 1024, 2048, 4096)):
        return HDF5
    if name.endswith(".mat"):
        raise InputError(f"{path.name} is not a MATLAB v7.3 file. {_RESAVE_MATLAB}")
    if named not in (None, RAW):
        raise InputError(
            f"{path.name} is not a {named.name} file, despite its name, or it is corrupt. {COPY_AGAIN}"
        )
    return RAW
