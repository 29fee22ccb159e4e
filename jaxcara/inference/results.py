"""What an analysis gives, from its estimates to its conclusion."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.hints import Values
from jaxcara.model.linear import inverse, rank_of


class Contrasts(NamedTuple):
    """Each arm's difference from the last.

    `gap` is its distance from the null as the test measures it, and `covariance` that of the gaps.
    Their chi-square, over `stretch`, is `rank` times an F on `rank` and `joint_freedom`. In the
    `Evidence` of an omnibus test, `omnibus_rank` is the rank of the contrasts that it tested.
    """

    estimate: Array
    gap: Array
    covariance: Array
    left_out: Any = 0.0
    freedom: Any = math.inf
    joint_freedom: Any = math.inf
    stretch: Any = 1.0
    omnibus_rank: Any = None

    @property
    def z(self) -> Array:
        xp = self.gap.__array_namespace__()
        variance = xp.diagonal(self.covariance, axis1=-2, axis2=-1)
        return self.gap / xp.sqrt(xp.where(variance > 0, variance, xp.nan))

    @property
    def chi_square(self) -> Array:
        precision, pivots = inverse(self.covariance)
        return jnp.where((pivots > 0).any(), self.gap @ precision @ self.gap, jnp.nan)

    @property
    def rank(self) -> Array:
        """That of the covariance, which is the chi-square's degrees of freedom."""
        return rank_of(self.covariance)

    def only(self, is_kept: Array, filler: float) -> "Contrasts":
        """With `filler` for the other arms: NaN makes them undefined, and 0 leaves them out."""
        return self._replace(
            estimate=jnp.where(is_kept, self.estimate, jnp.nan),
            gap=jnp.where(is_kept, self.gap, filler),
            covariance=jnp.where(is_kept & is_kept[:, None], self.covariance, filler),
        )


class DegreesOfFreedom(NamedTuple):
    """Those of an F. The `denominator` is infinite for a chi-square or a z."""

    numerator: Any
    denominator: Any


class Evidence(NamedTuple):
    """The test's statistic, and each arm's: `z` is positive in the better direction."""

    statistic: Array
    z: Array
    contrasts: Contrasts


class Conclusion(NamedTuple):
    """What an analysis finds. Arrays have an entry for each arm but the last, the reference.

    Attributes:
        estimate: Each arm's difference from the reference.
        covariance: That of the estimates, as the test takes it.
        statistic: A chi-square, or for a one-sided test a z. With a comparison for each arm it is
            the largest of theirs. It is NaN if the data leave it undefined.
        p_value: 1 if the statistic is undefined.
        rejects: Whether the p-value is below alpha, or the statistic above `critical_value`.
        arm_p_values: Adjusted for their number, unless the test is an omnibus one.
        arm_rejects: Whether each arm's own hypothesis is rejected.
        left_out: The responses that the test could not use, because their stratum lacks an arm.

    Example:
        >>> jc.analyses.Conclusion._fields[:4]
        ('estimate', 'covariance', 'statistic', 'p_value')
    """

    estimate: Values
    covariance: Values
    statistic: Values
    p_value: Values
    rejects: Values
    arm_p_values: Values
    arm_rejects: Values
    left_out: Values
