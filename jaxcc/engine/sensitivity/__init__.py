"""Finds the basis of a solution and builds its KKT system, from which derivatives are computed."""
