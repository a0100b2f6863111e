"""Twelve-bit samples, two in three bytes."""

import numpy as np
from jaxtyping import UInt8, UInt16

from pchem_jax.files.readers.frames import Block, Frames

PACKINGS = ("mono12packed", "mono12p", "mipi12")
"""As GigE Vision and Andor, as GenICam, and as MIPI CSI-2 pack them."""


def packed_bytes(columns: int) -> int:
    return -(-3 * columns // 2)


def unpack(data: UInt8[np.ndarray, "*lines bytes"], packing: str) -> UInt16[np.ndarray, "*lines columns"]:
    """Each line is filled up to whole pairs of samples."""
    if short := -data.shape[-1] % 3:
        data = np.pad(data, [(0, 0)] * (data.ndim - 1) + [(0, short)])
    a, b, c = (data[..., lane::3].astype(np.uint16) for lane in range(3))
    if packing == "mipi12":
        b, c = c, b
    out = np.empty((*a.shape[:-1], 2 * a.shape[-1]), np.uint16)
    out[..., 0::2] = (b & 15) << 8 | a if packing == "mono12p" else a << 4 | b & 15
    out[..., 1::2] = c << 4 | b >> 4
    return out


class PackedFrames(Frames):
    """The samples in `source`, whose columns are bytes."""

    def __init__(self, source: Frames, columns: int, packing: str) -> None:
        self.source, self.packing = source, packing
        self.inherit(source)
        self.shape, self.dtype = (*source.shape[:2], columns), np.dtype(np.uint16)

    def locator(self) -> str:
        return f"{self.source.locator()} {self.packing}"

    def read(self, frames: range, rows: range, columns: range) -> Block:
        span = range(columns.start // 2 * 3, min(-(-columns.stop // 2) * 3, self.source.shape[2]))
        block = unpack(self.source.read(frames, rows, span), self.packing)
        return block[..., columns.start % 2 :][..., : len(columns)]
