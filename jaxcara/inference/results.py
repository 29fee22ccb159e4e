"""What an analysis gives, from its estimates to its conclusion."""

import math
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from jaxcara.hints import Values
from jaxcara.model.linear import inverse, rank_of


class Contrasts(NamedTuple):
    """Each arm's difference from the last, with the reference distribution of its test.

    Attributes:
        estimate: The estimated differences.
        gap: Each one's distance from the null, as the test measures it.
        covariance: The covariance of the gaps.
        left_out: The number of responses that the test could not use.
        freedom: The degrees of freedom of each arm's t statistic.
        joint_freedom: The denominator's degrees of freedom in the joint F test.
        stretch: Welch's correction. `chi_square / stretch` is `rank` times an F on `rank` and
            `joint_freedom` degrees of freedom.
        omnibus_rank: In the `Evidence` of an omnibus test, the rank of the contrasts it tested.
        shapes: In that of a test of several curves, their statistics and the correlations of those.
    """

    estimate: Array
    gap: Array
    covariance: Array
    left_out: float | Values = 0.0
    freedom: float | Values = math.inf
    joint_freedom: float | Values = math.inf
    stretch: float | Values = 1.0
    omnibus_rank: Array | None = None
    shapes: chex.ArrayTree = None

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
        """The covariance's rank, which is the chi-square's degrees of freedom."""
        return rank_of(self.covariance)

    def with_freedom_by_arm(self) -> "Contrasts":
        return self._replace(freedom=jnp.broadcast_to(self.freedom, self.gap.shape))

    def only(self, is_kept: Array, filler: float) -> "Contrasts":
        """Put `filler` in the other arms: NaN makes them undefined, and 0 leaves them out."""
        return self._replace(
            estimate=jnp.where(is_kept, self.estimate, jnp.nan),
            gap=jnp.where(is_kept, self.gap, filler),
            covariance=jnp.where(is_kept & is_kept[:, None], self.covariance, filler),
        )


class DegreesOfFreedom(NamedTuple):
    """The degrees of freedom of an F. The `denominator` is infinite for a chi-square or a z."""

    numerator: int
    denominator: float


class Evidence(NamedTuple):
    """The test's statistic, and each arm's: `z` is positive in the better direction."""

    statistic: Array
    z: Array
    contrasts: Contrasts


class LongRun(NamedTuple):
    """A test's contrasts in a long trial. Covariances and freedom are those for one patient.

    Attributes:
        gap: Each arm's distance from the edge of the null.
        assumed: The covariance that the test takes.
        actual: The true one.
        freedom: The degrees of freedom, or 0 for a large-sample test.
    """

    gap: Array
    assumed: Array
    actual: Array
    freedom: float


class Conclusion(NamedTuple):
    """What an analysis finds. Arrays have an entry for each arm but the last, the reference.

    Attributes:
        estimate: Each arm's difference from the reference.
        covariance: The covariance of the estimates, as the test takes it.
        statistic: A chi-square, or for a one-sided test a z. With a comparison for each arm it is
            the largest of theirs. It is NaN if the data leave it undefined.
        p_value: 1 if the statistic is undefined.
        rejects: Whether the p-value is below alpha, or the statistic above `critical_value`.
        arm_p_values: Each arm's, adjusted for their number unless the test is an omnibus one.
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
    left_out: float | Values
