"""``python -m pchem_jax`` is ``pchem-jax``."""

from pchem_jax.cli.main import main

main()
