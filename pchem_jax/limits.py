"""The largest and smallest inputs that are accepted."""

MAX_FRAMES = 2**24
"""Frames in a stack. Float32 counts every whole number up to here."""

MAX_PIXELS = 2**30
"""Pixels in a frame."""

MAX_VALUE = 2.0**53
"""Magnitude of a sample. Larger ones are left out as outliers."""

MIN_FRAMES = 32
"""Frames in the main stack. A dark stack or a further level needs two."""
