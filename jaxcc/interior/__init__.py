"""An interior-point method for cone programs, in NumPy or in JAX.

The back end "jax" and the engine's solver for dense programs share it. Each supplies a `ConeForm`,
which multiplies by its own matrix and solves its own normal equations.
"""
