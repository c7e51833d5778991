"""The basis of a solution and its KKT system, which is what derivatives need."""
