import jax
import numpy as np
import pytest

from jaxcc.backends.call import call_on_host
from jaxcc.layers.base import call_of


def approx(expected, **tolerances):
    """`pytest.approx`, which cannot take a JAX array as the expected value."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)


def by_mode(wide, narrow=1e-5):
    """`wide` with x64 on, and otherwise `narrow`, which by default is a tolerance for float32."""
    return wide if jax.config.jax_enable_x64 else narrow


def program_for(layer, problem):
    """The program that a call of the layer hands to the engine."""
    return call_on_host(call_of(layer, problem)).program(np)
