"""The names of the methods, in a module that the command line can import without loading JAX."""

METHODS = ("auto", "cvar", "bonferroni", "also_x", "also_x_sharp", "slopes", "exact")
SEARCHES = ("auto", "slopes", "exact")
"""The methods that go beyond one approximation, and prove a bound of their own."""
