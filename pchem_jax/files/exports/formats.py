"""Choosing a format's writer, and writing safely."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pchem_jax.errors import InputError
from pchem_jax.files.exports.archives import write_fits, write_hdf5
from pchem_jax.files.exports.calibration import Calibration
from pchem_jax.files.exports.localization import write_gdsc, write_picasso
from pchem_jax.files.writing import check_free, whole_or_absent

_CALIBRATIONS = {"picasso": write_picasso, "gdsc": write_gdsc}
_ARCHIVES = {"fits": write_fits, "hdf5": write_hdf5}


def export_maps(
    arrays: Mapping[str, np.ndarray],
    summary: dict[str, Any],
    kind: str,
    path: Path,
    *,
    dark_signal: bool,
    overwrite: bool,
) -> str:
    """Write the format ``kind``, and return what the user should know of the file."""
    if kind not in (known := [*_CALIBRATIONS, *_ARCHIVES]):
        raise InputError(f"There is no export format {kind!r}. Choose from {', '.join(known)}.")
    check_free(path, overwrite=overwrite)
    if kind in _ARCHIVES:
        if dark_signal:
            raise InputError(f"{kind} holds every map as it is. Leave out --dark-signal.")
        with whole_or_absent(path) as partial:
            _ARCHIVES[kind](partial, arrays, summary)
        return (
            f"It holds {len(arrays)} maps with their units, the flags and the summary. No pixel was filled."
        )
    calibration = Calibration(arrays, dark_signal=dark_signal)
    with whole_or_absent(path) as partial:
        _CALIBRATIONS[kind](partial, calibration, summary)
    return calibration.describe()
