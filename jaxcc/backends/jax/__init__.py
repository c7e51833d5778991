"""The back end "jax": an interior-point method on all of the program's rows, with no callback."""
