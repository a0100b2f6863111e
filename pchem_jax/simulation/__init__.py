"""A simulated sensor with known truth."""
