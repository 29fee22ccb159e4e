"""The functional urn's central limit theorems, and the tests that they give."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError, unknown, warn_of
from jaxcara.hints import Floats, Numbers
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, some_strata, truth_of
from jaxcara.procedures.procedure import allocates_as_ours
from jaxcara.procedures.replacements import generating_matrix
from jaxcara.procedures.urn import Urn
from jaxcara.targets.planning import solve
from jaxcara.theory.endless import NEGLIGIBLE_SHARE
from jaxcara.theory.urn_dynamics import linearized, settle
from jaxcara.tracing.compiling import run_once

_MAX_CELLS = 256
_LEAST_EIGENVALUE = 0.05
_PARTS = ("urn", "allocation", "estimate", "overall", "coefficients")


class NoTheory(InputError):
    """The question is sound, but the theorems do not answer it."""


class ChiSquareTest(NamedTuple):
    statistic: float | Floats
    df: int
    p_value: float | Floats


@dataclasses.dataclass(frozen=True)
class UrnTheory:
    """The joint normal limit of an urn design. Theorem 3.2 has the first three parts.

    | part | shape | |
    |---|---|---|
    | `urn` | strata, arms | the urns' proportions |
    | `allocation` | strata, arms | each stratum's shares |
    | `estimate` | strata, arms | the cells' mean responses |
    | `overall` | arms | the whole trial's shares (Theorem 3.3) |
    | `coefficients` | coefficients, arms | what the design's estimator fits (Theorem 3.3) |

    Attributes:
        limit: Each part's limit, by name.
        prevalence: The strata's long-run shares, which recruitment may move.
        joint: The limit of n Cov of all parts, flattened in the order above.
    """

    limit: dict[str, Floats]
    prevalence: Floats
    joint: Floats = dataclasses.field(repr=False)
    warnings: tuple[str, ...] = ()

    def covariance(self, *parts: str) -> Floats:
        """The limit of n Cov of these parts, flattened."""
        ends = dict(zip(_PARTS, np.cumsum([self.limit[name].size for name in _PARTS]), strict=True))
        for name in parts:
            if name not in ends:
                raise InputError(unknown("part", name, _PARTS))
        index = np.concatenate([np.arange(ends[p] - self.limit[p].size, ends[p]) for p in parts])
        return self.joint[np.ix_(index, index)]

    def variance(self, part: str) -> Floats:
        """The limit of n Var of one part, in its shape."""
        return np.diag(self.covariance(part)).clip(0).reshape(self.limit[part].shape)

    def test(self, patients: int, **observed: Numbers) -> ChiSquareTest:
        """Test that the scenario is true, by n (W - limit)' Cov^+ (W - limit).

        Give any of the parts by name. Leading axes, such as simulated trials, are kept. The urns
        are nearly a function of the shares and estimates, and along such a direction terms of
        order 1 / n would decide. So eigenvalues of the correlation matrix below 0.05 are left out.
        """
        from scipy.special import chdtrc

        if not observed:
            raise InputError(f"give what was observed, as one or more of: {', '.join(_PARTS)}.")
        covariance, gaps = self.covariance(*observed), []
        for name, given in observed.items():
            values, limit = checks.numeric(name, given), self.limit[name]
            if values.shape[-limit.ndim :] != limit.shape:
                raise InputError(f"{name} must have the shape {limit.shape}, not {values.shape}.")
            gaps.append((values - limit).reshape(*values.shape[: -limit.ndim], -1))
        sd = np.sqrt(np.diag(covariance).clip(0))
        sd = np.where(sd > 1e-9 * sd.max(), sd, np.inf)
        sizes, directions = np.linalg.eigh(covariance / np.outer(sd, sd))
        is_kept = sizes > _LEAST_EIGENVALUE
        scores = np.concatenate(gaps, axis=-1) / sd @ directions[:, is_kept]
        statistic = patients * (scores**2 / sizes[is_kept]).sum(axis=-1)
        return ChiSquareTest(statistic, int(is_kept.sum()), chdtrc(is_kept.sum(), statistic))


def _check_eigenvalues(urn: Urn, scenario: Scenario | Parameters, params: Parameters) -> None:
    if urn.has_target:
        return
    matrices = run_once(generating_matrix, urn.replacement, params)
    second = np.sort(np.linalg.eigvals(matrices).real)[:, -2]
    fails = second > 0.5 - 1e-9
    if fails.any():
        raise NoTheory(
            f"(A5) fails in {some_strata(scenario, fails)}: the generating matrix's second "
            f"eigenvalue is {second[fails][0]:.3g}, not below 1/2, so the shares converge more "
            "slowly than 1 / sqrt(n)."
        )


def urn_theory(urn: Urn, scenario: Scenario | Parameters, *, known: bool = True) -> UrnTheory:
    """The limit and the covariances of a functional urn, with Jacobians by autodiff.

    Source: Aletti, Ghiglietti and Rosenberger (2018), Theorems 3.1 to 3.3.

    Args:
        urn: The design.
        scenario: The truth, or for a test the null. Its `recruitment` counts, as in (A7).
        known: The theorems assume, by (A4), that the urn knows the response distributions. An urn
            that estimates them has a larger variance. With False, which is our extension, the
            noise of the design's own estimates is counted too.

    Raises:
        InputError: (A5) or another assumption fails. The message says which.

    Example:
        >>> rates = [[0.3, 0.5], [0.6, 0.2]]
        >>> scenario = jc.Scenario(rates, response="binary", prevalence=[0.4, 0.6])
        >>> theory = jc.urn_theory(jc.procedures.Urn(distribution=scenario), scenario)
        >>> theory.variance("urn")[:, 0].round(4), theory.variance("allocation")[:, 0].round(4)
        (array([0.0799, 0.1049]), array([0.6597, 0.4711]))
    """
    if not isinstance(urn, Urn):
        raise InputError(f"urn must be a jc.procedures.Urn, not {type(urn).__name__}.")
    found = solve_theory(urn, scenario, known)
    notes = [ASSUMES_KNOWN] if known and not urn.is_informed else []
    return dataclasses.replace(found, warnings=warn_of(notes))


ASSUMES_KNOWN = (
    "The urn's variances assume that it knows the response distributions (A4). This design "
    "estimates them, which can make the true variances several times larger."
)


def solve_theory(urn: Urn, scenario: Scenario | Parameters, known: bool) -> UrnTheory:
    """Compute `urn_theory` without its warning. Raise `NoTheory` if an assumption fails."""
    from scipy.linalg import solve_continuous_lyapunov

    truth = truth_of(scenario)
    params = truth.params
    if urn._for_layout(params.layout) is not urn:
        raise NoTheory("the urn's theory needs an urn for each stratum of the scenario.")
    urn.check(params)
    if not allocates_as_ours(urn):
        raise NoTheory(f"{type(urn).__name__} changes how the urn works, so it has no theory.")
    if params.mean.size > _MAX_CELLS:
        raise NoTheory(f"the urn's covariances take up to {_MAX_CELLS} cells (strata times arms).")
    if params.layout.family.is_count and not params.layout.family.is_built_in:
        raise NoTheory("the urn's theory needs derivatives that a count's quantiles do not give.")
    if truth.pool is not None and not params.layout.family.has_two_outcomes:
        raise NoTheory("the urn's covariances need a distribution, and not resampled responses.")
    if urn.is_informed and not all(
        np.allclose(getattr(urn.distribution, name), getattr(params, name))
        for name in ("mean", "variance")
    ):
        raise NoTheory("the distributions that the urn takes as known are not this scenario's.")
    if known:
        urn = urn.replace(distribution=params)
    elif urn.keeps_responses:
        raise NoTheory("there is no theory for the noise of empirical quantiles.")
    _check_eigenvalues(urn, scenario, params)
    shares = solve(urn.aim(), params).allocation
    cells = params.prevalence[:, None] * shares
    if shares.min() < NEGLIGIBLE_SHARE or not params.prevalence.all():
        raise NoTheory("a stratum or an arm gets no patients in the long run.")

    point, drift = run_once(settle, urn, truth, np.stack([shares, cells, 0 * cells, cells]))
    if not drift < 1e-8:
        raise NoTheory("the urns and the recruitment do not converge to one limit (A7).")
    found = run_once(linearized, urn, truth, point)
    if not found["is_smooth"].all():
        raise NoTheory(
            "the urn's drift has a kink here, as it has where two cells' rates are equal."
        )
    if np.linalg.eigvals(found["pull"]).real.min() < 0.5 + 1e-9:
        raise NoTheory(
            "(A7) fails: recruitment or estimation feeds back with an eigenvalue over 1/2."
        )
    covariance = solve_continuous_lyapunov(found["pull"] - np.eye(point.size) / 2, found["noise"])
    joint = found["slopes"] @ covariance @ found["slopes"].T
    limits = dict(zip(_PARTS, map(np.asarray, found["parts"]), strict=True))
    return UrnTheory(limits, np.asarray(point[1]).sum(axis=1), joint)
