"""Solves the programs behind every method, in NumPy and SciPy. Nothing here imports JAX."""
