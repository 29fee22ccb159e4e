"""The multiple contrast test of MCP-Mod: is there any effect of the dose?"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Number, Setting, Values, default
from jaxcara.inference import distributions
from jaxcara.inference.cells import Cells, divided
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Hypothesis, Method, OnCells
from jaxcara.inference.results import Conclusion, Contrasts, DegreesOfFreedom, Evidence
from jaxcara.inference.score import MantelHaenszel
from jaxcara.model.data import TrialData
from jaxcara.model.likelihood.dose_response import Curve
from jaxcara.model.linear import inverse
from jaxcara.model.parameters import Layout
from jaxcara.tracing.pytrees import static

_MAX_SHAPES = 8
_DIRECTIONS = 2**13
_GRID = 256
_TRIALS_AT_ONCE = 64


def usual_shapes(doses: Sequence[float]) -> tuple[Curve, ...]:
    """A concave, a straight and a convex curve."""
    top = max(doses)
    emax, exponential = (
        {"name": "emax", "ed50": top / 5},
        {"name": "exponential", "delta": 0.3 * top},
    )
    return Curve.of(emax), Curve.of("linear"), Curve.of(exponential)


def takes_doses(layout: Layout) -> bool:
    family = layout.family
    is_suited = family.likelihood is None and (family.has_sd or family.has_two_outcomes)
    return is_suited and len(set(layout.doses)) > 2


@functools.cache
def _directions(count: int) -> Floats:
    """Unit vectors that are spread evenly, from the lattice of Roberts (2018)."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (count + 1))
    levels = (
        0.5 + np.outer(np.arange(1, _DIRECTIONS // 2 + 1), root ** -np.arange(1, count + 1))
    ) % 1
    points = np.vectorize(NormalDist().inv_cdf)(levels)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return np.concatenate([points, -points])


def largest_t_tail(t: Values, correlation: Values, freedom: Values, sides: int) -> Values:
    """The chance that the largest of several correlated t statistics exceeds t.

    A normal vector is a direction times an independent length. Given the direction, the chance is
    the tail of an F, and that is averaged over directions. Source: Genz and Bretz (2009), 4.3.
    """
    xp, count = t.__array_namespace__(), correlation.shape[-1]
    values, vectors = xp.linalg.eigh(correlation)
    along = (vectors * xp.sqrt(values.clip(0))[..., None, :]) @ _directions(count).T
    largest = (abs(along) if sides == 2 else along).max(-2)
    # With one side a t can be negative, and then only directions of its own sign can fall short.
    sign = xp.where(t >= 0, 1, -1)[..., None]
    place = (sign * largest).clip(0, 1) * _GRID
    reaches = np.maximum(np.arange(_GRID + 1) / _GRID, 1e-9)
    tails = distributions.chi_square_tail((t[..., None] / reaches) ** 2, count, freedom[..., None])
    below = xp.minimum(place.astype(int), _GRID - 1)
    low, high = (xp.take_along_axis(tails, below + step, axis=-1) for step in (0, 1))
    beyond = xp.where(place > 0, low + (place - below) * (high - low), 0).mean(-1)
    # Far in the tail few directions count. One contrast's tail and Bonferroni's enclose the answer.
    alone = distributions.t_tail(t, freedom, sides)
    return xp.clip(xp.where(t >= 0, beyond, 1 - beyond), alone, xp.minimum(count * alone, 1))


class _Sums(NamedTuple):
    """Each arm's responses about their strata's means, and the covariance of those sums."""

    scores: Array
    covariance: Array
    freedom: Array
    by_arm: Contrasts


class MultipleContrasts(OnCells):
    """The test of any dose effect in MCP-Mod: Bretz, Pinheiro and Branson (2005).

    Each candidate shape m gives the contrast c = n (m - its mean over the patients), and the
    statistic t = sum(c mean) / (s sqrt(sum c^2 / n)). The largest is referred to a multivariate t.
    No coefficient is estimated, so it does not matter that a null leaves ED50 without a meaning.
    The contrasts are taken within strata. A normal response has one pooled SD. A binary one has
    the variance of the null, so each contrast is a Cochran-Armitage test.

    It is the default where a trial has three or more doses, two sides and no looks. It makes one
    claim for all the doses, so it takes no looks and no margin. With one side, the reference must
    be the lowest dose.

    Args:
        shapes: Curves of `Scenario.dose_response`, without their e0 and size. The default is Emax
            with an ed50 of 0.2 of the highest dose, linear, and exponential with a delta of 0.3.
        target_effect: If given, `analyze` also finds the dose at which each fitted curve is better
            than e0 by this much. For a binary response that is in the log odds.

    Example:
        >>> curve = {"name": "emax", "e0": 0, "emax": 0.6, "ed50": 0.2}
        >>> scenario = jc.Scenario.dose_response(curve, [1, 0.6, 0.2, 0.05, 0], sd=0.7)
        >>> design, test = jc.procedures.PermutedBlock(5), jc.analyses.MultipleContrasts(sides=1)
        >>> result = jc.simulate(design, scenario, patients=100, analysis=test, alpha=0.025)
        >>> round(result.power, 1)
        0.7
    """

    name = "mcp-mod"
    title = "multiple contrast"

    _: dataclasses.KW_ONLY
    shapes: Setting[Sequence[str | Mapping[str, object]] | None] = default(static(default=None))
    target_effect: float | None = None

    def __post_init__(self) -> None:
        if self.comparisons not in (None, "omnibus") or self.margin is not None:
            raise InputError(
                "the multiple contrast test makes one claim for all the doses, so it takes no "
                "looks, margin or comparisons. To compare each dose with the reference, leave out "
                "test."
            )
        self._set(comparisons="omnibus")
        super().__post_init__()
        if self.target_effect is not None:
            self._set(
                target_effect=checks.within("target_effect", self.target_effect, 0, ends="(]")
            )
        if self.shapes is not None:
            if not isinstance(self.shapes, list | tuple) or not 0 < len(self.shapes) <= _MAX_SHAPES:
                raise InputError(f"shapes must be a list of 1 to {_MAX_SHAPES} curves.")
            self._set(shapes=tuple(Curve.of(each, "shape").as_shape() for each in self.shapes))

    @property
    def hypothesis(self) -> Hypothesis:
        """No other test is omnibus with one side, so those then compare each dose."""
        return super().hypothesis | {"comparisons": None}

    @property
    def _has_power_formula(self) -> bool:
        return False

    @property
    def _description(self) -> str:
        return f"multiple contrast test of {', '.join(each.in_words for each in self.shapes or ())}"

    @property
    def _curves(self) -> tuple[tuple[Curve, ...], float | None]:
        return tuple(self.shapes or ()), self.target_effect

    def _check(self, layout: Layout) -> None:
        if not takes_doses(layout):
            raise InputError(
                "the multiple contrast test needs three or more doses, and a normal or binary "
                "response."
            )
        if self.sides == 1 and layout.doses[-1] > min(layout.doses):
            raise InputError(
                "with one side, the last arm must be the lowest dose: reorder the arms."
            )

    def _sized(self, expected_counts: ExpectedCounts) -> Method:
        doses = expected_counts.layout.doses
        for curve in self.shapes or ():
            if not np.isfinite(values := curve.shape_at(doses)).all() or not np.ptp(values):
                raise InputError(f"the shape {curve.in_words} is flat or infinite at these doses.")
        return self.replace(shapes=self.shapes or usual_shapes(doses))

    def _sums(self, cells: Cells) -> _Sums:
        counts, sizes = cells.observed, cells.sizes[:, 0]
        scores = (counts * (cells.average - cells.pooled)).sum(0)

        def information(weights: Array) -> Array:
            return jnp.diag(weights @ counts) - (counts.T * divided(weights, sizes)) @ counts

        plain = information(jnp.ones(len(sizes)))
        precision, pivots = inverse(plain[:-1, :-1], counts.sum(0))
        estimate = precision @ scores[:-1]
        freedom = sizes.sum() - (sizes > 0).sum() - (pivots > 0).sum()
        total = cells.squares_about(cells.pooled).sum()
        variance = divided(total - estimate @ scores[:-1], freedom)
        variance = jnp.where(
            cells.exceeds_rounding(variance) & (variance > 1e-14 * total), variance, 0
        )
        by_arm = Contrasts(
            estimate, estimate, variance * precision, cells.uncompared, freedom, freedom
        )
        has_response = cells.has_response[:-1]
        by_arm = by_arm.only(has_response & ((pivots > 0) | ~has_response).all(), jnp.nan)
        if not cells.family.has_two_outcomes:
            return _Sums(scores, variance * plain, freedom, by_arm)
        under_null = cells.family.variance(cells.pooled[:, 0]) * divided(sizes, sizes - 1)
        return _Sums(scores, information(under_null), jnp.asarray(jnp.inf), by_arm)

    def contrasts(self, cells: Cells, null: Array | None = None) -> Contrasts:
        """Each arm against the reference, for the estimates and their intervals."""
        if cells.family.has_two_outcomes:
            return MantelHaenszel().contrasts(cells, null)
        found = self._sums(cells).by_arm
        return found if null is None else found._replace(gap=found.estimate - null)

    def evidence(self, data: TrialData) -> Evidence:
        layout, cells = data.layout, self.cells(data)
        shapes = np.array(
            [each.shape_at(layout.doses) for each in self.shapes or usual_shapes(layout.doses)]
        )
        shapes = (shapes - shapes.mean(1, keepdims=True)) / np.ptp(shapes, axis=1, keepdims=True)
        scores, spread, freedom, _ = self._sums(cells)
        covariance = shapes @ spread @ shapes.T
        is_defined = jnp.diagonal(covariance) > 1e-12 * jnp.trace(spread)
        scale = jnp.where(is_defined, jnp.where(is_defined, jnp.diagonal(covariance), 1) ** -0.5, 0)
        t = jnp.where(is_defined, layout.direction * scale * (shapes @ scores), jnp.nan)
        statistic = jnp.nanmax(t**2 if self.sides == 2 else t)
        correlation = scale[:, None] * covariance * scale
        found = self.against(data, None)._replace(joint_freedom=freedom, shapes=(t, correlation))
        return Evidence(statistic, layout.direction * found.z, found)

    def degrees_of_freedom(self, evidence: Evidence) -> DegreesOfFreedom:
        return DegreesOfFreedom(1, float(evidence.contrasts.joint_freedom))

    def _tail(self, t: Values, evidence: Evidence, level: Number | None) -> Values:
        """With a `level`, in NumPy, it is only sure to be on the right side of that."""
        xp, sides, correlation = (
            t.__array_namespace__(),
            self.sides or 2,
            evidence.contrasts.shapes[1],
        )
        freedom = xp.asarray(evidence.contrasts.joint_freedom).clip(1) + 0 * t
        if level is None:
            return largest_t_tail(t, correlation, freedom, sides)
        alone = distributions.t_tail(t, freedom, sides)
        tails = np.minimum(correlation.shape[-1] * alone, 1)
        in_doubt = np.flatnonzero((alone < level) & (tails >= level))
        for block in np.array_split(in_doubt, 1 + len(in_doubt) // _TRIALS_AT_ONCE):
            tails[block] = largest_t_tail(t[block], correlation[block], freedom[block], sides)
        return tails

    def judge(self, evidence: Evidence, alpha: Number, only_decides: bool = False) -> Conclusion:
        statistic, z, found = evidence
        xp = z.__array_namespace__()
        t = xp.asarray(xp.nan_to_num(statistic ** (1 / (self.sides or 2))))
        tail = self._tail(t, evidence, alpha if only_decides else None)
        p_value = xp.where(xp.isnan(statistic), 1, tail)
        rejects = (
            p_value < alpha if self.critical_value is None else statistic > self.critical_value
        )
        tails = self._arm_tails(z, found, True, None)
        passes = (tails < alpha) & rejects[..., None]
        known = found.estimate, found.covariance
        return Conclusion(*known, statistic, p_value, rejects, tails, passes, found.left_out)

    def _shape_tests(self, evidence: Evidence) -> dict[str, tuple[float, float]]:
        t, correlation = map(np.asarray, evidence.contrasts.shapes)
        sides, freedom = self.sides or 2, np.full(len(t), evidence.contrasts.joint_freedom).clip(1)
        sizes = np.nan_to_num(abs(t) if sides == 2 else t)
        tails = largest_t_tail(sizes, np.tile(correlation, (len(t), 1, 1)), freedom, sides)
        rows = zip(self.shapes or (), t, np.where(np.isnan(t), np.nan, tails), strict=True)
        return {curve.in_words: (float(own), float(tail)) for curve, own, tail in rows}
