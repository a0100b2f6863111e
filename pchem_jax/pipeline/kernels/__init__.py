"""Pure JAX functions of one pixel. They know nothing of files, tiles or devices."""
