"""The checks on what a user's part returns."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara import checks


def test_every_array_must_have_the_shape():
    assert checks.has_shape((2,), np.ones(2), jnp.ones(2))
    assert checks.has_shape((), 1.0)
    assert not checks.has_shape((2,), np.ones(2), np.ones((2, 1)))


@pytest.mark.parametrize("new", [[jnp.zeros(2)], (jnp.zeros(3),), (jnp.zeros(2, int),), None])
def test_a_state_must_keep_its_structure_shapes_and_types(new):
    old, good = (jnp.zeros(2),), (jnp.ones(2),)
    assert checks.same_form("choose", old, good) is good
    with pytest.raises(jc.InputError, match="choose must keep the state's structure"):
        checks.same_form("choose", old, new)
