"""The command line, one module a command. Each imports JAX, if at all, only when it runs."""
