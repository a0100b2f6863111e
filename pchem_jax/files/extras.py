"""Libraries that are installed only with an extra."""

import importlib
from types import ModuleType

from pchem_jax.errors import InputError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra installs it. `purpose` opens the sentence: "Reading a.h5"."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'Install it with: pip install "pchem-jax[{extra}]"'
        ) from error
