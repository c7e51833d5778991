"""The names of the methods, apart so that the command line can list them without loading JAX."""

METHODS = ("auto", "cvar", "bonferroni", "also_x", "also_x_sharp", "slopes", "exact")
