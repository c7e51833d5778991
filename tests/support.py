import numpy as np
import pytest


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array as the expected value."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)
