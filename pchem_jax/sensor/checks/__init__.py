"""Checks of the sensor as a whole. Each returns plain data for the summary."""
