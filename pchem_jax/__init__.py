"""PCH-EM in JAX."""
