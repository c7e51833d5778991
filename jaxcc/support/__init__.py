"""Small helpers without JAX, and the two records of thresholds."""
