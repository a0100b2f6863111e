"""The formats of camera makers and of acquisition programs."""
