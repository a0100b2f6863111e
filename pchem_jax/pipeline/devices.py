"""Finding the devices to run on."""

import importlib.util
import logging
import os
from typing import Any

import jax

from pchem_jax.errors import InputError
from pchem_jax.pipeline.engine import Engine

CHOICES = ("auto", "cpu", "gpu")
_GPU_THREADS = 3  # at least, for each GPU: while it fits one tile, the next is read and sent
_MOST_THREADS = 16  # more would only wait for the interpreter

_INSTALL = 'For an NVIDIA card on Linux or WSL2, install CUDA support: pip install "pchem-jax[cuda12]".'

log = logging.getLogger("pchem_jax")


def _why_no_gpu() -> str:
    if any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        return "JAX's CUDA plugin is installed but found no usable GPU: check the driver with nvidia-smi."
    return _INSTALL


def _local(platform: str) -> list[jax.Device]:
    try:
        return list(jax.local_devices(backend=platform))
    except RuntimeError:
        return []


def check_choice(choice: str) -> None:
    if choice not in CHOICES:
        raise InputError(f"There is no device {choice!r}. Use one of: {', '.join(CHOICES)}.")


def find_devices(choice: str) -> list[jax.Device]:
    """Every local device of the kind chosen. ``"auto"`` says so when it falls back to the CPU."""
    check_choice(choice)
    if choice != "cpu" and (found := _local("gpu")):
        return found
    if choice == "gpu":
        raise InputError(f"JAX finds no GPU. {_why_no_gpu()} Or use --device cpu.")
    if choice == "auto":
        log.info("No GPU found: falling back to the CPU. %s", _why_no_gpu())
    if not (found := _local("cpu")):
        raise InputError("JAX cannot start any device. Unset JAX_PLATFORMS, or add cpu to it.")
    return found


def is_resident(device: jax.Device) -> bool:
    """Whether frames and histograms are kept on the device, as they are on all but a CPU."""
    return bool(device.platform != "cpu")


def thread_count(devices: list[jax.Device]) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if is_resident(devices[0]):
        return max(_GPU_THREADS * len(devices), min(cores, _MOST_THREADS // 2))
    return max(len(devices), min(cores, _MOST_THREADS))


def make_engines(devices: list[jax.Device], threads: int, spare: int) -> list[Engine]:
    """One engine a thread, dealt out over the devices; a device's threads share 80% of its memory."""
    engines = []
    for index in range(max(threads, len(devices))):
        device = devices[index % len(devices)]
        memory = 0.8 * (device.memory_stats() or {}).get("bytes_limit", spare / len(devices))
        engines.append(Engine(device, is_resident(device), int(memory / -(-threads // len(devices)))))
    return engines


def describe(devices: list[jax.Device]) -> dict[str, Any]:
    return {"platform": devices[0].platform, "kind": devices[0].device_kind, "count": len(devices)}
