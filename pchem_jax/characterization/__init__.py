"""The calls that fit: a whole sensor, one pixel, and photon transfer for comparison."""
