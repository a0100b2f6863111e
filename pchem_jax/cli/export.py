"""``pchem-jax export``."""

from pathlib import Path
from typing import Annotated

import typer

import pchem_jax as pj
from pchem_jax.cli.options import Overwrite


def export(
    folder: Annotated[Path, typer.Argument(help="The results of characterize.")],
    *,
    kind: Annotated[
        str, typer.Option("--format", metavar="picasso|gdsc|fits|hdf5", help="What will read the file.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")],
    dark_signal: Annotated[
        bool, typer.Option("--dark-signal", help="For picasso and gdsc: add it to the offset and variance.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a camera calibration for Picasso or GDSC SMLM, or all the maps as FITS or HDF5."""
    from pchem_jax.files.exports import export_maps
    from pchem_jax.files.writing import check_free

    maps, path = pj.load(folder), output.expanduser()
    check_free(path, overwrite=overwrite, results=folder)
    summary = maps.summary
    arrays = {name: maps[name] for name in summary["units"]}
    note = export_maps(arrays, summary, kind.lower(), path, dark_signal=dark_signal, overwrite=overwrite)
    print(f"Exported: {path}\n{note}")
    if summary["shape"] != summary["sensor_shape"]:
        print(
            "The maps cover only {} x {} pixels, from row {} and column {}: use them with frames of that "
            "region.".format(*summary["shape"], *summary["origin"])
        )
