"""Ordered categories, under the proportional odds model of McCullagh (1980)."""

import itertools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError, unknown
from jaxcara.hints import Floats
from jaxcara.model.inputs import cell_table, labels_of, of_other_arms
from jaxcara.model.labels import label_key, number_of
from jaxcara.model.likelihood.distribution import CellDistributions
from jaxcara.model.likelihood.inputs import ScenarioKeys
from jaxcara.model.likelihood.interface import (
    Dimensions,
    Likelihood,
    Parameter,
    Predictors,
    Theta,
)

# An empty category keeps this probability, so that its cutpoints are finite and distinct.
_RAREST = 1e-13
# This just accepts seven sevenths that are written as 0.143.
_SUM_TOLERANCE = 1.001e-3
_ODDS_RATIOS = 1e-4, 1e4


class Ordinal(Likelihood):
    """logit P(Y <= j) = cutpoint j - (the arm's log odds ratio + slopes' covariates).

    Attributes:
        labels: The categories, from the lowest to the highest.
        scores: The number that stands for each in a mean. They never fall.
        scores_name: What those numbers are, in a report.
    """

    name = "ordinal"
    effect = "odds-ratio"
    _default_test = "proportional-odds"
    _is_ordered = True

    labels: tuple[str, ...]
    scores: tuple[float, ...]
    scores_name: str = "score"

    @staticmethod
    def of(categories: object, utilities: object = None, better: str = "higher") -> "Ordinal":
        """Without utilities, the scores are the categories' own numbers, or else 1, 2, 3 and on."""
        labels = labels_of("categories", categories)
        if utilities is None:
            numbers = np.array([number_of(label_key(label)) for label in labels], float)
            is_numbered = (np.diff(numbers) > 0).all()
            scores = numbers if is_numbered else np.arange(1.0, len(labels) + 1)
            return Ordinal(labels, tuple(scores.tolist()))
        values = _by_category("utilities", utilities, labels)
        # A mean is better in the direction of the categories, so a falling utility becomes a loss.
        scores = values if better != "lower" else values.max() - values
        if values.ndim != 1 or (np.diff(scores) < 0).any() or not np.ptp(scores):
            end = "lowest" if better == "lower" else "highest"
            raise InputError(
                f"utilities must be one number for each category, and must rise toward the best "
                f"category, which is the {end}. Neighbours may tie."
            )
        name = "utility lost" if better == "lower" else "utility"
        return Ordinal(labels, tuple(scores.tolist()), name)

    @classmethod
    def _of_trial(cls, keys: Mapping[str, object], better: str) -> "Ordinal":
        if "categories" not in keys:
            raise InputError("an ordinal response needs its categories, from lowest to highest.")
        return cls.of(keys["categories"], keys.get("utilities"), better)

    @property
    def _trial_keys(self) -> dict[str, object]:
        return {"categories": list(self.labels)}

    @property
    def categories(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.labels

    @property
    def _utility_name(self) -> str:
        return self.scores_name

    def parameters(self, trial: Dimensions) -> dict[str, Parameter]:
        below = np.arange(1, len(self.labels)) / len(self.labels)
        return {
            "cutpoints": Parameter(np.log(below / (1 - below)), increasing=True, role="nuisance"),
            "slopes": Parameter(np.zeros(trial.covariates), role="nuisance"),
            "log_odds_ratio": Parameter(np.zeros(trial.arms - 1)),
        }

    def linear_predictor(self, theta: Theta, x: Predictors) -> Array:
        ratios = theta["log_odds_ratio"]
        own = jnp.where(np.arange(len(ratios)) == x.arm, ratios, 0).sum()
        return own + (theta["slopes"] * x.covariates).sum() + x.offset

    def log_likelihood(self, theta: Theta, y: Array, x: Predictors) -> Array:
        """F(b) - F(a) is F(b) (1 - F(a)) (1 - exp(a - b)), which loses no digits in a tail."""
        cutpoints = theta["cutpoints"]
        lines, places = cutpoints - self.linear_predictor(theta, x), np.arange(len(cutpoints))
        gaps = jnp.maximum(jnp.diff(cutpoints), jnp.finfo(cutpoints.dtype).eps)
        below = jax.nn.log_sigmoid(lines)
        return (
            jnp.where(places == y, below, 0).sum()
            + jnp.where(places == y - 1, below - lines, 0).sum()
            + jnp.where(places[1:] == y, jnp.log(-jnp.expm1(-gaps)), 0).sum()
        )

    def draw(self, theta: Theta, level: Array, x: Predictors) -> Array:
        latent = self.linear_predictor(theta, x) + jnp.log(level / (1 - level))
        return (theta["cutpoints"] < latent).sum()

    def utility(self, y: Array) -> Array:
        return jnp.where(np.arange(len(self.scores)) == y, np.array(self.scores), 0).sum()

    def _true_predictors(self, theta: Theta, x: Predictors) -> Array:
        """The log odds of exceeding each cutpoint. Under the model they differ by constants."""
        return self.linear_predictor(theta, x) - theta["cutpoints"]

    def _entry_names(
        self, arms: Sequence[str], covariates: Sequence[str]
    ) -> dict[str, Sequence[str]]:
        between = [" | ".join(pair) for pair in itertools.pairwise(self.labels)]
        return {"cutpoints": between, "slopes": covariates, "log_odds_ratio": arms}

    def _planning_variance(self, masses: Array) -> Array:
        """Whitehead's (1993): 3 / (1 - sum p^3) in each stratum, with p averaged over the arms."""
        pooled = masses.sum(1)
        sizes = pooled.sum(1)
        shares = pooled / jnp.where(sizes > 0, sizes, 1)[:, None]
        return 3 / (1 - (shares**3).sum(1))

    @property
    def _scenario_keys(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return ("probabilities",), ("odds_ratio",)

    def _distributions(self, given: ScenarioKeys) -> CellDistributions:
        stated, arms, strata = given.values["probabilities"], given.arms, given.layout.strata
        ratio = given.values.get("odds_ratio", 1)
        by_arm = {}
        if isinstance(stated, Mapping) and not set(map(str, stated)) <= set(self.labels):
            by_arm = {str(arm): own for arm, own in stated.items()}
            for arm in by_arm.keys() - set(arms):
                raise InputError(f"probabilities has an {unknown('arm', arm, arms)}")
            if arms[-1] not in by_arm:
                raise InputError(f"probabilities has none for the reference arm, {arms[-1]!r}.")
            stated = by_arm[arms[-1]]
        ratios = cell_table("odds_ratio", of_other_arms("odds_ratio", ratio, arms, 1), arms, strata)
        checks.within("odds_ratio", ratios, *_ODDS_RATIOS, max_ndim=2)
        for arm, own in zip(arms, ratios.T, strict=True):
            if (own != 1).any() and (arm in by_arm or arm == arms[-1]):
                raise InputError(f"{arm!r} has its own probabilities, so it takes no odds_ratio.")
        cutpoints = [self._cutpoints(by_arm.get(arm, stated), strata) for arm in arms]
        theta = {"cutpoints": np.stack(cutpoints, axis=1)}
        return given.distributions(theta, np.log(ratios) + given.shift)

    def _estimated_keys(
        self, theta: Theta, lines: Floats, arms: Sequence[str], exposures: Floats
    ) -> dict[str, object]:
        below = 1 / (1 + np.exp((lines[:, -1:] - theta["cutpoints"]).clip(max=700)))
        rows = np.diff(below, axis=1, prepend=0, append=1).round(8).clip(0).tolist()
        ratios = np.exp(theta["log_odds_ratio"]).clip(*_ODDS_RATIOS).tolist()
        return {
            "probabilities": rows[0] if len(rows) == 1 else rows,
            "odds_ratio": dict(zip(arms, ratios, strict=False)),
        }

    def _cutpoints(self, stated: object, strata: int) -> Floats:
        """From one arm's probabilities, which are one row or a row for each stratum."""
        rows = np.atleast_2d(_by_category("probabilities", stated, self.labels))
        checks.within("probabilities", rows, 0, 1, max_ndim=2)
        if len(rows) not in (1, strata):
            raise InputError(f"probabilities needs one row, or {strata}: one for each stratum.")
        for total in rows.sum(1)[abs(rows.sum(1) - 1) > _SUM_TOLERANCE]:
            raise InputError(f"probabilities must sum to 1, not {total:.6g}.")
        rows = np.broadcast_to(rows.clip(_RAREST), (strata, len(self.labels)))
        below, above = rows.cumsum(1)[:, :-1], rows[:, ::-1].cumsum(1)[:, -2::-1]
        return np.log(below / above)


def _by_category(name: str, given: object, labels: Sequence[str]) -> Floats:
    """From numbers along the last axis, or from a number for each category by name."""
    if isinstance(given, Mapping):
        named = {str(label): value for label, value in given.items()}
        for label in named.keys() - set(labels):
            raise InputError(f"{name} has an {unknown('category', label, labels)}")
        for label in (label for label in labels if label not in named):
            raise InputError(f"{name} has no value for the category {label!r}.")
        given = [named[label] for label in labels]
    values = checks.numeric(name, given)
    if values.shape[-1:] != (len(labels),):
        raise InputError(f"{name} needs {len(labels)} numbers, one for each category.")
    return values
