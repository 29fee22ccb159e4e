"""Stand-ins for missing values of continuous covariates. No rule here reads an arm or a response.

An analysis replaces a missing value by the mean of the known ones. A design cannot, because later
patients would then change the probabilities of earlier ones. It takes the mean so far.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.hints import Floats


def by_running_mean(values: Floats) -> Floats:
    """Replace each NaN of `[patients, covariates]` by the mean of the known values before it.

    Before any is known, the first known one stands in. No built-in design changes if a constant is
    added to a covariate, so what it did for those patients does not depend on that value.
    """
    is_known = ~np.isnan(values)
    if is_known.all():
        return values
    counts, totals = is_known.cumsum(0), np.where(is_known, values, 0).cumsum(0)
    first = np.nan_to_num(values[is_known.argmax(0), np.arange(values.shape[1])])
    return np.where(is_known, values, np.where(counts > 0, totals / counts.clip(1), first))


def by_mean(values: Array, is_known: Array) -> Array:
    """Replace each value that is not known by the mean of those that are."""
    mean = jnp.where(is_known, values, 0).sum(0) / is_known.sum(0).clip(1)
    return jnp.where(is_known, values, mean)
