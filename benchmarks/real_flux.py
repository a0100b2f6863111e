"""The flux on the real qCMOS, with each inner level in turn left out of the response and then measured.

python benchmarks/real_flux.py FOLDER

The folder holds dark.tif, and led02.tif to led20.tif, whose numbers are their light.
"""

import sys
from pathlib import Path

import numpy as np

import pchem_jax as pj

DUTIES, PARTS = (2, 4, 8, 14, 20), (100, 500, 1000)


def main() -> None:
    folder = Path(sys.argv[1])
    paths = {duty: folder / f"led{duty:02}.tif" for duty in DUTIES}
    print(
        "left out  error  pixels agree to  scatter / stderr, for parts of", *PARTS, "frames; less the shared"
    )
    for left_out in DUTIES[1:-1]:
        light = [duty for duty in DUTIES if duty != left_out]
        first, *levels = (paths[duty] for duty in light)
        maps = pj.characterize(first, levels=levels, dark=folder / "dark.tif", light=light)
        flux = maps.flux(paths[left_out]).value[maps.ok] / left_out
        scatters = []
        for group in PARTS:
            parts = maps.flux(paths[left_out], group=group)
            values, errors = parts.value[:, maps.ok], parts.stderr[:, maps.ok].mean(0)
            apart = values - values.mean(1, keepdims=True)
            scatters.append([np.median(each.std(0, ddof=1) / errors) for each in (values, apart)])
        print(f"{left_out:>8}{flux.mean() - 1:>+7.1%}{flux.std():>17.2%}", *np.transpose(scatters).round(2))


if __name__ == "__main__":
    main()
