"""A card proves each part of the work once for each release of JAX, and the user's cache remembers it."""

import functools
import hashlib
import logging
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import jax

from pchem_jax._version import __version__
from pchem_jax._xla.cache import cache_folder
from pchem_jax.run.devices import DeviceError
from pchem_jax.run.engine import Engine
from pchem_jax.run.job import TileJob

log = logging.getLogger("pchem_jax")

_proved: set[Path] = set()  # by this process, in case the folder cannot be written


def _record(device: jax.Device, part: str) -> Path:
    versions = __version__, jax.__version__, jax.lib.__version__, device.client.platform_version
    key = hashlib.sha256(repr((device.device_kind, versions, part)).encode()).hexdigest()
    return cache_folder() / f"proved-{key[:32]}"


def unproved(engine: Engine, parts: Iterable[str]) -> list[str]:
    records = {part: _record(engine.device, part) for part in parts if engine.resident}
    # Unlike `Path.exists`, this takes a folder that cannot be read for an empty one.
    return [part for part, at in records.items() if not (at in _proved or os.path.exists(at))]  # noqa: PTH110


def _fault(engine: Engine, task: TileJob, part: str) -> str | None:
    kind = engine.device.device_kind
    log.info("Checking %s before its first run with JAX %s: %s.", kind, jax.__version__, part)
    try:
        with engine.room:
            fault = engine.shrinking(functools.partial(task.fault, part))
    except (jax.errors.JaxRuntimeError, DeviceError) as error:
        fault = str(error)
    if fault is None:
        _proved.add(record := _record(engine.device, part))
        with suppress(OSError):
            record.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            record.touch()
    return fault


def trusted(engine: Engine, task: TileJob, choice: str) -> bool:
    """Whether the engine may be used. If not, ``"auto"`` gets a warning and any other choice an error."""
    faults = (_fault(engine, task, part) for part in unproved(engine, task.job.proofs))
    if not (fault := next(filter(None, faults), None)):
        return True
    failure = (
        f"{engine.device} ({engine.device.device_kind}) failed its first check with JAX {jax.__version__}: "
        f"{fault.rstrip('.')}."
    )
    if choice != "auto":
        raise DeviceError(f"{failure} Try another release of JAX, or use --device cpu.")
    log.warning("%s Falling back to the CPU.", failure)
    return False
