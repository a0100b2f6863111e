"""Maps in the formats of other software, from plain arrays and a summary."""

from pchem_jax.files.exports.formats import export_maps

__all__ = ["export_maps"]
