"""Maps in the formats of other software, from plain arrays and a summary."""

from pchem_jax.files.exports.formats import CALIBRATIONS, export_maps, export_paths

__all__ = ["CALIBRATIONS", "export_maps", "export_paths"]
