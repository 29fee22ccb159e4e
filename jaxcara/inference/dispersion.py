"""Whether counts vary more than a Poisson distribution allows."""

from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.inference.cells import Cells, divided

_SIGNIFICANT_Z = NormalDist().inv_cdf(0.99)


class Dispersion(NamedTuple):
    """Pearson's chi-square within cells over its freedom, and its excess as a normal score."""

    ratio: Array
    freedom: Array
    z: Array


def dispersion(cells: Cells) -> Dispersion:
    """Test for overdispersion within the cells.

    Given a cell's total, Poisson counts are multinomial, which gives three exact cumulants. A
    chi-square with those cumulants holds for rare events too, where the usual one does not.
    """
    is_used = (cells.observed > 1) & (cells.totals > 1.5)
    total = jnp.where(is_used, cells.totals, 1)
    freedom = jnp.where(is_used, cells.observed - 1, 0)
    pearson = jnp.where(is_used, divided(cells.squares, cells.average), 0).sum()
    variance = 2 * freedom * (1 - 1 / total)
    third = (2 * variance * (2 + (freedom - 5) / total)).sum()
    variance, freedom = variance.sum(), freedom.sum()
    sd = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    # Wilson and Hilferty's cube root, for a chi-square with this skewness.
    width = (third / sd**3).clip(1e-6) / 6
    z = (jnp.cbrt(1 + 3 * width * (pearson - freedom) / sd) - 1) / width + width
    return Dispersion(divided(pearson, freedom, 1), freedom, jnp.where(freedom > 0, z, 0))


def dispersion_factor(cells: Cells) -> tuple[Array | float, Array | float]:
    """Return the factor on a model's variance, and its degrees of freedom.

    The factor is 1 unless Poisson counts are overdispersed at the 1% level.
    """
    if not cells.family.has_poisson_variance:
        return 1.0, jnp.inf
    found = dispersion(cells)
    is_over = found.z > _SIGNIFICANT_Z
    return jnp.where(is_over, found.ratio, 1), jnp.where(is_over, found.freedom, jnp.inf)
