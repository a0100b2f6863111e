"""FITS and HDF5 files that hold a result whole: every map as it is, the flags' bits and the summary."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pchem_jax._version import __version__
from pchem_jax.errors import InputError
from pchem_jax.files.extras import require
from pchem_jax.status import Status

_BITS = {str(flag.name): int(flag) for flag in Status}
_COMPRESSED = (".gz", ".bz2", ".xz", ".zip", ".z")


def write_hdf5(path: Path, arrays: Mapping[str, np.ndarray], summary: dict[str, Any]) -> None:
    h5py = require("h5py", "hdf5", "Exporting as HDF5")
    with h5py.File(path, "w", track_order=True) as file:
        file.attrs.update(
            creator=f"pchem-jax {__version__}", origin=summary["origin"], summary=json.dumps(summary)
        )
        for name, values in arrays.items():
            file.create_dataset(name, data=values).attrs["units"] = summary["units"][name]
        file["status"].attrs.update(flag_masks=list(_BITS.values()), flag_meanings=" ".join(_BITS))


def write_fits(path: Path, arrays: Mapping[str, np.ndarray], summary: dict[str, Any]) -> None:
    """Extensions are appended one by one, so that only one map is in memory."""
    fits = require("astropy.io.fits", "fits", "Exporting as FITS")
    if path.suffix.lower() in _COMPRESSED:
        raise InputError(f"FITS is written uncompressed. Leave {path.suffix} off the name.")

    def append(extension: Any) -> None:
        with fits.open(path, mode="append") as file:
            file.append(extension)

    primary = fits.PrimaryHDU()
    primary.header["CREATOR"] = f"pchem-jax {__version__}"
    primary.writeto(path, overwrite=True)
    top, left = summary["origin"]
    for name, values in arrays.items():
        image = fits.ImageHDU(np.array(values), name=name)  # a copy, since astropy swaps bytes in place
        image.header["BUNIT"] = summary["units"][name]
        image.header["LTV1"] = -left, "minus the first column on the sensor"
        image.header["LTV2"] = -top, "minus the first row on the sensor"
        append(image)

    def table(name: str, **columns: list[Any]) -> Any:
        layout = [(key, np.array(values).dtype) for key, values in columns.items()]
        return fits.BinTableHDU(np.array(list(zip(*columns.values(), strict=True)), layout), name=name)

    append(
        table("FLAGS", NAME=list(_BITS), MASK=list(_BITS.values()), ADVICE=[flag.advice for flag in Status])
    )
    append(table("SUMMARY", JSON=[json.dumps(summary)]))
