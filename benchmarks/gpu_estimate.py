"""Operations and bytes a pixel on the GPU path, from XLA's cost analysis. No GPU is timed.

python benchmarks/gpu_estimate.py

The path runs on the default device, and each call's cost is added up. XLA counts a loop's body once, so a
call that makes several passes is counted that many times. Bytes are as this device's compiler fuses them.
"""

import collections
from typing import Any
from unittest import mock

import numpy as np
from pchem_jax.pipeline import devices, engine, programs

import pchem_jax as pj

COSTS = ("flops", "transcendentals", "bytes accessed", "bytes on the bus")


def main() -> None:
    stack = pj.simulate("quest").stack
    totals: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(len(COSTS)))

    def add(name: str, function: Any, arguments: tuple[Any, ...], times: int) -> None:
        found = function.lower(*arguments).compile().cost_analysis()
        totals[name][:-1] += times * np.array([found.get(cost, 0) for cost in COSTS[:-1]])

    call, binner = programs.Program.__call__, engine.bin_columns

    def counted_call(program: programs.Program, *arguments: Any) -> Any:
        name = program.kernel[0]
        add(name, program.function, arguments, int(arguments[2][1]) if name == "climb" else 1)
        results = call(program, *arguments)
        totals[name][-1] += arguments[0].nbytes + results.nbytes
        return results

    def counted_binner(*arguments: Any) -> Any:
        add("binning", binner, arguments, 1)
        totals["binning"][-1] += arguments[0].nbytes + arguments[1].nbytes
        return binner(*arguments)

    with (
        mock.patch.object(devices, "is_resident", return_value=True),
        mock.patch.object(devices, "thread_count", return_value=1),
        mock.patch.object(programs.Program, "__call__", counted_call),
        mock.patch.object(engine, "bin_columns", counted_binner),
    ):
        pj.characterize(stack, memory="12GB")
    print(f"{'a pixel':<10}" + "".join(f"{cost:>18}" for cost in COSTS))
    for name, total in [*totals.items(), ("all", sum(totals.values()))]:
        print(f"{name:<10}" + "".join(f"{value:>18,.0f}" for value in total / stack[0].size))


if __name__ == "__main__":
    main()
