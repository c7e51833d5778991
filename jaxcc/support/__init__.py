"""Helpers that know nothing of chance constraints' programs, and the two records of thresholds."""
