"""Lazy readers: any source of frames as one `Stack`, read a tile at a time."""

from pchem_jax.files.readers.opening import open_stack
from pchem_jax.files.readers.options import ReadOptions
from pchem_jax.files.readers.spooling import spool
from pchem_jax.files.readers.stack import Stack

__all__ = ["ReadOptions", "Stack", "open_stack", "spool"]
