"""The GPU path as far as it goes without a GPU, and on one where there is one."""

import logging
import re
from unittest import mock

import jax
import numpy as np
import pytest
from pchem_jax.kernels.driver import initial_state
from pchem_jax.pipeline import devices, engine, programs
from pchem_jax.pipeline.packing import Packed
from support import QUANTITIES, small

import pchem_jax as pj
from pchem_jax import planning
from pchem_jax.kernels.model import Histogram
from pchem_jax.kernels.moments import Moments
from pchem_jax.kernels.spectrum import Guide

HAS_GPU = jax.default_backend() == "gpu"


def assert_close(maps, expected):
    """Another compiler rounds differently, and may stop a pass earlier or later."""
    both = maps.ok & expected.ok
    assert (maps.status == expected.status).mean() > 0.995
    for name in QUANTITIES:
        assert (np.abs(maps[name] - expected[name]) < 0.1 * expected[f"{name}_stderr"])[both].all()


@pytest.fixture(scope="module")
def quiet():
    return pj.simulate(shape=(20, 30), frames=1500, dark_frames=200, exposure=2, read_noise_spread=0.1)


def test_frames_are_sent_once_and_binned_on_the_device(quiet):
    expected = pj.characterize(quiet.stack, dark=quiet.dark, device="cpu")
    with (
        mock.patch.object(devices, "is_resident", return_value=True),
        mock.patch.object(devices, "thread_count", return_value=1),
        mock.patch.object(engine, "bin_columns", wraps=engine.bin_columns) as binner,
        mock.patch.object(engine.Engine, "run", autospec=True, side_effect=engine.Engine.run) as run,
    ):
        maps = pj.characterize(quiet.stack, dark=quiet.dark, device="cpu", memory="1.2GB")
    assert_close(maps, expected)
    assert (
        maps.summary["checks"]["histogram"]["observed"] == expected.summary["checks"]["histogram"]["observed"]
    )
    sent = {id(call.args[1]): int(call.args[2]) for call in binner.call_args_list}
    assert sum(sent.values()) == 2 * 1700 + 1500  # the survey, the tile, and the report's examples
    assert {call.args[1][0] for call in run.call_args_list} == {"moments", "starts", "climb"}
    assert run.call_count < 30


def test_running_out_of_device_memory_shrinks_the_batch(quiet, caplog, monkeypatch):
    expected, call = pj.characterize(quiet.stack, device="cpu"), programs.Program.__call__

    def limited(most):
        def run(program, columns, *others):
            if program.kernel[0] == "evaluate" and columns.shape[1] > most:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return call(program, columns, *others)

        return mock.patch.object(programs.Program, "__call__", run)

    monkeypatch.setattr(logging.getLogger("pchem_jax"), "propagate", True)
    with limited(1024):
        assert_close(pj.characterize(quiet.stack, device="cpu"), expected)
    assert "shrinking the batch to 1024" in caplog.text
    exhausted = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
    with (
        mock.patch.object(programs.Program, "__call__", side_effect=exhausted),
        pytest.raises(pj.InputError, match="smallest batch"),
    ):
        pj.characterize(quiet.stack, device="cpu")


def jitted_functions():
    one, two, counts = np.ones(8, np.float32), np.ones((8, 2), np.float32), np.ones((8, 160), np.float32)
    pixels, geometry = pj.Parameters(one, one, one, one), Histogram(None, one, one, one, one)
    state, geometries = (
        initial_state(pixels._replace(exposure=two), two > 1),
        Histogram(None, two, two, two, two),
    )
    control = np.array([8, 2], np.int32)

    def program(name, grid, own, histograms):
        packed = Packed.of(own)
        return (
            programs.Program((name, grid), packed.layout, 8, "gpu").function,
            packed.columns,
            histograms,
            control,
        )

    evaluation = jax.tree.map(
        lambda leaf: np.ones(leaf.shape, np.float32),
        jax.eval_shape(
            jax.vmap(lambda *a: programs.evaluate(*a, 2)), pixels, geometry._replace(counts=counts)
        ),
    )
    kernels = {
        "moments": program("moments", 0, geometry, (counts,)),
        "starts": program("starts", 0, (geometry, Guide(one, one, one), Moments(*[one] * 5)), (counts,)),
        "paper": program("paper", 0, geometry, (counts,)),
        "evaluate": program("evaluate", 0, (pixels, geometry), (counts,)),
        "update": program("update", 0, (state, geometries, evaluation, evaluation), ()),
    } | {
        f"climb {grid}": program("climb", grid, (state, geometries), (counts, counts))
        for grid in range(len(programs.GRIDS))
    }
    assert {name.split()[0] for name in kernels} == set(programs.KERNELS)
    pixel, index = pj.Parameters(*one[:4]), np.arange(8, dtype=np.int32)
    return kernels | {
        "bin_columns": (
            programs.bin_columns,
            counts,
            np.ones((64, 8), np.uint16),
            np.int32(9),
            index,
            np.ones((8, 3), np.int32),
        ),
        "gather_rows": (programs.gather_rows, counts, index),
        "mean_transform": (programs.mean_transform, one, pixels, one),
        "count_electrons": (programs.count_electrons, counts.T, one, one),
        "error_rates": (programs.error_rates, one, one),
        "bounds": (planning._bounds, one, one[0], one[0]),
        "density": (pj.density, one, pixel),
        "log_density": (pj.log_density, one, pixel),
        "fourier_transform": (pj.fourier_transform, one, pixel),
        "e_step": (pj.e_step, pixel, one),
        "m_step": (pj.m_step, jax.eval_shape(pj.e_step, pixel, one)),
        "starting_point": (pj.starting_point, counts[0]),
    }


def test_every_jitted_function_lowers_for_cuda_without_matmuls_or_doubles():
    functions = jitted_functions()
    assert {
        name for name, value in vars(programs).items() if hasattr(value, "lower") and callable(value)
    } <= set(functions)
    for name, (function, *arguments) in functions.items():
        text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
        assert not re.search(r"dot_general|stablehlo\.(dot|convolution)|xf64|callback", text), name


def test_new_shapes_and_frame_counts_compile_nothing():
    small()
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    for shape, frames in (((7, 9), 300), ((33, 41), 777), ((1, 1), 1001)):
        assert pj.characterize(small()[0].stack[:frames, : shape[0], : shape[1]]).shape == shape
    assert sum("backend_compile" in event for event in compiled) <= 1


@pytest.mark.gpu
@pytest.mark.skipif(not HAS_GPU, reason="needs a GPU")
@pytest.mark.parametrize("noise", [0.24, 0.8, 2.5])
def test_a_gpu_gives_the_cpus_maps(noise):
    simulated = pj.simulate(shape=(128, 256), dark_frames=500, read_noise=noise)
    maps = pj.characterize(simulated.stack, dark=simulated.dark, device="gpu")
    assert maps.summary["device"]["platform"] == "gpu"
    assert_close(maps, pj.characterize(simulated.stack, dark=simulated.dark, device="cpu"))


def test_a_compiler_option_that_xla_drops_is_left_out(monkeypatch):
    monkeypatch.setitem(programs.CPU_OPTIONS, "xla_no_such_option", True)
    one = np.ones(8, np.float32)
    own = Packed.of(Histogram(None, 0 * one, one, 0 * one, one))
    program = programs.Program(("moments", 0), own.layout, 8, "cpu")
    found = program(own.columns, (np.eye(8, dtype=np.float32),), np.array([8, 0], np.int32))
    np.testing.assert_array_equal(Packed(program.result, found).tree.mean, np.arange(8))
