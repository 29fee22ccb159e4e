"""An assumed truth: the arms, the strata, and how patients respond."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcara import checks
from jaxcara.errors import InputError, with_article
from jaxcara.hints import Bools, Floats, Given
from jaxcara.model.accrual import checked_accrual
from jaxcara.model.by_covariate import crossed_prevalence, summed_shifts
from jaxcara.model.conformance import check_moments, checked_family
from jaxcara.model.continuous.building import MeanFunction, with_continuous
from jaxcara.model.continuous.inputs import (
    CONTINUOUS,
    DistributionInput,
    SlopeInput,
    split_covariates,
)
from jaxcara.model.continuous.reference import reference_patients
from jaxcara.model.data import TrialData
from jaxcara.model.families import Family, Tabulated
from jaxcara.model.inputs import (
    Table,
    arm_costs,
    arm_names,
    arms_beside,
    arms_of,
    arms_of_doses,
    cell_table,
    checked_doses,
    checked_prevalence,
    covariate_levels,
    covariates_of,
    cut_points,
    grid_values,
    stratum_labels,
)
from jaxcara.model.jumps import jumps_of
from jaxcara.model.labels import Levels
from jaxcara.model.likelihood.building import family_of, likelihood_truth
from jaxcara.model.likelihood.dose_response import curve_means
from jaxcara.model.likelihood.interface import Likelihood
from jaxcara.model.likelihood.negative_binomial import NegativeBinomial
from jaxcara.model.likelihood.ordinal import Ordinal
from jaxcara.model.parameters import Layout, Parameters
from jaxcara.model.survival.follow_up import NEEDS_ACCRUAL, FollowUpPlan, checked_ending
from jaxcara.model.survival.inputs import (
    check_survival,
    checked_lifetimes,
    checked_periods,
    implied_layout,
)
from jaxcara.model.survival.lifetimes import Lifetimes
from jaxcara.model.survival.truth import SurvivalTruth, survival_truth
from jaxcara.model.truth import DELAYS, Truth, lag_of
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.settings import own_settings


class Scenario:
    """The arms and strata of a trial, and the truth to plan for or to simulate.

    Strata are the cross of the covariates' levels, last covariate fastest. A table is one number,
    an array `[strata, arms]`, or a mapping from each arm to one number or one per stratum.

    Args:
        mean: A table of mean responses; for a binary response, the probability of a 1. With
            continuous covariates it holds at their means. Or it is a JAX `function(values,
            stratum)` of one patient's continuous covariates, which gives each arm's mean.
        sd: A table of residual standard deviations, for a normal response only. The default is 1.
        prevalence: Each stratum's share of the patients. The default is equal shares. Or the
            levels' shares by covariate, as in `{"sex": [0.4, 0.6]}`, if those are independent.
        response: "normal", "binary", "exponential", "poisson", or a `jc.families.Family`. For
            the other kinds, see `Scenario.survival`, `Scenario.ordinal`,
            `Scenario.negative_binomial` and `Scenario.from_likelihood`.
        better: "higher" or "lower".
        arms: The arms' names; the last is the reference. The default is taken from `mean`.
        covariates: Each covariate's levels; the first is the reference. The default is one
            covariate with a level for each row of `mean`. Three or more numbers make a numeric
            covariate, along which an estimator can borrow. In place of a list,
            `{"from": 20, "to": 80, "levels": 61}` is a grid, and `{"cut": [40, 60]}` makes bands.
            "continuous" gives each patient a number, and makes no strata.
            `{"cut": [65], "continuous": True}` gives both the number and its bands.
        costs: The cost of one patient on each arm. The default is 1.
        accrual: The patients who enrol in one unit of time. Or rates that change in steps, where
            0 is a pause: `{"rates": [5, 0, 20], "changes": [6, 9]}`.
        accrual_distribution: Whether they come at "even" gaps, or as a "poisson" process.
        delay: The mean time until a response is known, in that unit.
        delay_distribution: "fixed", "exponential", or "uniform" from 0 to twice the mean.
        missing: A table of probabilities that a response never arrives.
        drift: A table of changes in the mean, made evenly from the first patient to the last.
        recruitment: `function(data)`, which gives each stratum's weight for the next patient from
            the `jc.procedures.TrialData` so far. In a simulation it replaces `prevalence`.
        shift: What each level of a covariate adds to `mean`: `{"sex": [0, 0.5]}`, or by name
            `{"sex": {"male": 0.5}}`, or on some arms only `{"sex": {"new": [0, 0.5]}}`.
        distribution: That of each continuous covariate: `{"age": {"mean": 60, "sd": 10}}` is
            normal, and `{"low": 40, "high": 80}` uniform. The default is standard normal. With a
            column of numbers for each, whole rows are resampled. Or a JAX `function(levels)`, which
            turns a uniform number for each covariate into their values.
        correlation: That of the normal scores of those covariates: one number for all pairs, a
            matrix, or pairs such as `{"age": {"bmi": 0.3}}`.
        slope: Each continuous covariate's slope, `{"age": 0.03}`, or one for each arm. It is on
            the scale of the mean, the log odds, the log mean or the log hazard, by the response.
            Or a JAX `function(values, stratum)`, which gives what is added there on each arm.
        doses: Each arm's dose, for the designs and tests that fit a dose-response curve.

    Example:
        >>> scenario = jc.Scenario(
        ...     mean={"new": [1, 2, 2, 4], "control": 0},
        ...     covariates={"sex": ["female", "male"], "stage": ["early", "late"]},
        ... )
        >>> scenario.strata[1], scenario.params.mean[1]
        ('sex=female, stage=late', array([2., 0.]))
    """

    arms: tuple[str, ...]
    covariates: dict[str, tuple[str, ...]]
    continuous: tuple[str, ...]
    cuts: dict[str, list[float]]
    truth: Truth

    def __init__(
        self,
        mean: Table | MeanFunction,
        sd: Table | None = None,
        *,
        prevalence: ArrayLike | Mapping[str, object] | None = None,
        response: str | Family = "normal",
        better: str = "higher",
        arms: Sequence[str] | None = None,
        covariates: Mapping[str, object] | None = None,
        costs: ArrayLike | Mapping[str, float] | None = None,
        accrual: float | Mapping[str, object] | None = None,
        delay: float | None = None,
        delay_distribution: str = "fixed",
        missing: Table | None = None,
        drift: Table | None = None,
        recruitment: Callable[[TrialData], Array] | None = None,
        shift: Mapping[str, object] | None = None,
        accrual_distribution: str = "even",
        distribution: DistributionInput | None = None,
        correlation: ArrayLike | Mapping[str, object] | None = None,
        slope: SlopeInput | None = None,
        doses: ArrayLike | Mapping[str, float] | None = None,
    ) -> None:
        family, mean_function = checked_family(response), None
        if callable(mean):
            if arms is None or shift is not None:
                raise InputError("a function as mean needs the names of the arms, and no shift.")
            # The function's value is added, on the scale of the link, to this mean's 0.
            mean_function, mean = mean, 0.0 if family.has_sd else min(family.highest / 2, 1)
        self.arms = arm_names(arms_of(mean) if arms is None else arms, doses is not None)
        categorical, self.continuous = split_covariates(
            covariates_of(mean) if covariates is None else covariates
        )
        self.covariates = covariate_levels(categorical)
        self._declared = {
            str(name): dict(levels)
            for name, levels in categorical.items()
            if isinstance(levels, Mapping)
        }
        self.cuts = {
            name: points.tolist()
            for name, levels in self._declared.items()
            if (points := cut_points(name, levels)) is not None
        }
        values = [grid_values(labels) for labels in self.covariates.values()]
        levels = tuple(map(len, self.covariates.values()))
        numeric = tuple(grid is not None for grid in values)
        layout = Layout(
            levels,
            numeric,
            len(self.arms),
            family,
            checks.one_of("value of better", better, ("higher", "lower")),
            tuple(self.covariates),
            len(self.continuous),
            self.continuous,
            tuple(
                (list(self.covariates).index(name), j)
                for j, name in enumerate(self.continuous)
                if name in self.cuts
            ),
            tuple(
                j
                for j, name in enumerate(self.covariates)
                if "from" in self._declared.get(name, ())
            ),
            checked_doses(doses, self.arms),
        )

        means = cell_table("mean", mean, self.arms, layout.strata)
        if shift is None:
            family.check(means)
        else:
            means += summed_shifts(shift, self.covariates, self.arms)
            _check_after("shift", family, means)
        if family.has_sd:
            sds = cell_table("sd", 1 if sd is None else sd, self.arms, layout.strata)
            checks.within("sd", sds, 0, max_ndim=2)
            variance = sds**2
        elif sd is None:
            with own_settings():
                variance = np.array(family.variance(means), float)
        else:
            raise InputError(
                f"sd does not apply: {with_article(family.name)} response's mean sets its variance."
            )
        if not family.is_built_in:
            check_moments(family, means, variance)
        if isinstance(prevalence, Mapping):
            shares = crossed_prevalence(prevalence, self.covariates)
        else:
            shares = checked_prevalence(prevalence, layout.strata)
        arrays: list[Any] = [means, variance, shares, arm_costs(costs, self.arms), shares > 0]
        grid = layout.level_indices.astype(float)
        for j, own in enumerate(values):
            if own is not None:
                grid[:, j] = own[layout.level_indices[:, j]]
        arrays.append(grid)
        for array in arrays:
            array.flags.writeable = False
        if missing is not None:
            missing = cell_table("missing", missing, self.arms, layout.strata)
            checks.within("missing", missing, 0, 1, "[)", max_ndim=2)
        if drift is not None:
            drift = cell_table("drift", drift, self.arms, layout.strata)
            _check_after("drift", family, means + drift)
        schedule = checked_accrual(accrual, accrual_distribution)
        rate = None if schedule is None else float(schedule.rates[-1])
        build: Callable[..., Truth] = Truth
        if family.is_censored:
            check_survival(layout, delay=delay, missing=missing, drift=drift)
            plan = FollowUpPlan(Lifetimes.of(means[None]))
            build = functools.partial(SurvivalTruth, follow_up=plan)
        elif schedule is not None and schedule.period is not None:
            raise InputError("a period of accrual is for survival times. Give its rates.")
        elif schedule is not None and schedule.is_even:
            schedule = None
        truth = build(
            Parameters(*arrays, layout=layout),  # type: ignore[misc]
            None if recruitment is None else checks.function("recruitment", recruitment),
            lag_of(delay, rate),
            rate,
            checks.one_of("delay_distribution", delay_distribution, DELAYS),
            missing,
            drift,
            schedule=schedule,
        )
        self.truth = with_continuous(
            truth,
            self.arms,
            self.cuts,
            distribution=distribution,
            correlation=correlation,
            slope=slope,
            mean=mean_function,
            prevalence=prevalence,
        )

    @classmethod
    def survival(
        cls,
        median: Table | None = None,
        *,
        hazard_ratio: Table | None = None,
        hazard: Table | None = None,
        shape: Table | None = None,
        periods: Sequence[Mapping[str, object]] = (),
        dropout: Table | None = None,
        events: int | None = None,
        duration: float | None = None,
        **settings: Any,
    ) -> "Scenario":
        """Times to an event, of which a share of 2^-((t / median)^shape) lie beyond t.

        The trial ends at its `events` or its `duration`, whichever comes first. With neither, it
        follows every patient to the event or to dropout.

        Args:
            median: A table of median times. Beside a `hazard_ratio`, the reference arm's alone.
            hazard_ratio: Each other arm's hazard over the reference's: one number, one for each
                stratum, or a table, in which an arm that is left out has 1.
            hazard: In place of `median`, the events in a unit of time at risk.
            shape: A table of Weibull's shapes. The default, 1, is the exponential.
            periods: Changes at a time since each patient's enrolment, as in
                `[{"start": 6, "hazard_ratio": 0.6}]`. One may change `median` or `hazard` too.
            dropout: A table of hazards of being lost.
            events: The number of events at which the trial ends.
            duration: The time at which it ends, from the start of accrual.
            settings: `Scenario`'s other arguments, but not `sd`, `delay`, `missing` or `drift`.
                A `shift` is added to the median. `accrual` may be `{"period": 24}`: the time in
                which all patients enrol, however many. Its `rates` are then relative.

        Example:
            >>> scenario = jc.Scenario.survival(12, hazard_ratio=0.7, accrual=16, events=247)
            >>> result = jc.simulate(jc.procedures.PermutedBlock(2), scenario, patients=390)
            >>> round(result.rejection_rate, 1), round(result["duration"].mean)
            (0.8, 34)
        """
        for key in {"mean", "sd", "response"} & set(settings):
            raise InputError(f"{key} does not apply to survival times.")
        first = {"median": median, "hazard": hazard, "hazard_ratio": hazard_ratio}
        shift, periods = settings.pop("shift", None), checked_periods(periods)
        settings |= implied_layout(first, periods, settings)
        scenario = cls(1, response="survival", **settings)
        lifetimes = checked_lifetimes(
            scenario.arms,
            scenario.params.layout.strata,
            first,
            periods,
            shape,
            dropout,
            0 if shift is None else summed_shifts(shift, scenario.covariates, scenario.arms),
        )
        ending = checked_ending(events, duration)
        if ending and scenario.truth.schedule is None:
            raise InputError(NEEDS_ACCRUAL)
        truth = survival_truth(scenario.truth).with_follow_up(lifetimes=lifetimes, **ending)
        return scenario.with_truth(truth)

    @classmethod
    def from_likelihood(
        cls, likelihood: Likelihood, parameters: Mapping[str, object], **settings: Any
    ) -> "Scenario":
        """A scenario whose responses follow a `jc.likelihoods.Likelihood`, which has an example.

        It checks that the model's sampler and its log-likelihood agree at these parameters. The
        score must have a mean of 0, and a variance that equals the curvature. Categories and counts
        must be drawn with the probabilities that the log-likelihood gives them.

        Args:
            likelihood: The model.
            parameters: The true value of each of its parameters. One with a number for each arm
                can be a mapping from the arms' names.
            settings: `Scenario`'s other arguments, but not `sd`. The default arms are "new" and
                "control". `shift`, `slope` and `drift` are given to the model as `x.offset`.

        Raises:
            InputError: The two disagree. The message says on which arm, and in what.

        Example:
            >>> class Coin(jc.likelihoods.Likelihood):
            ...     name, categories = "coin", ("tails", "heads")
            ...     def parameters(self, trial):
            ...         return {"log_odds": np.zeros(trial.arms)}
            ...     def log_likelihood(self, theta, y, x):
            ...         return jax.nn.log_sigmoid((2 * y - 1) * theta["log_odds"][x.arm])
            >>> jc.Scenario.from_likelihood(Coin(), {"log_odds": [np.log(3), 0]}).params.mean
            array([[0.75, 0.5 ]])
        """
        return cls._of_model(likelihood, {"parameters": parameters}, settings)

    @classmethod
    def _of_model(
        cls, likelihood: Likelihood, keys: Mapping[str, object], settings: Mapping[str, Any]
    ) -> "Scenario":
        family, given = family_of(likelihood), {"arms": ("new", "control"), **settings}
        for key in {"mean", "sd", "response"} & set(given):
            raise InputError(f"{key} does not apply to the {likelihood.name} model.")
        shift, drift = given.pop("shift", None), given.pop("drift", None)
        scenario = cls(0, response=family, **given)
        arms, strata = scenario.arms, scenario.params.layout.strata
        truth = likelihood_truth(
            scenario.truth,
            arms,
            {key: value for key, value in keys.items() if value is not None},
            None if shift is None else summed_shifts(shift, scenario.covariates, arms),
            None if drift is None else cell_table("drift", drift, arms, strata),
            has_slope=given.get("slope") is not None,
        )
        return scenario.with_truth(truth)

    @classmethod
    def ordinal(
        cls,
        probabilities: ArrayLike | Mapping[str, object],
        *,
        odds_ratio: Table | None = None,
        categories: Sequence[str | float] | None = None,
        utilities: ArrayLike | Mapping[str, float] | None = None,
        **settings: Any,
    ) -> "Scenario":
        """Ordered categories. An arm's odds of exceeding any one are `odds_ratio` times the last's.

        Source: McCullagh (1980). The example is Whitehead's (1993) size.

        Args:
            probabilities: The reference arm's, from the lowest category to the highest: one row, or
                one for each stratum. Or a mapping from arms to those, which can break proportional
                odds. It must have the reference.
            odds_ratio: Each other arm's odds of a higher category over the reference's: one number,
                one for each stratum, or a table, in which an arm that is left out has 1.
            categories: Their names. The default is 1, 2, 3 and on.
            utilities: What each category is worth to a patient, which defines the benefit. The
                default is the categories' own numbers, or else their positions from 1. Where lower
                is better, results show the utility that is lost from the best category's.
            settings: `Scenario`'s other arguments, but not `sd`. `shift`, `slope` and `drift` are
                added to the log odds of a higher category.

        Example:
            >>> scenario = jc.Scenario.ordinal([0.2, 0.3, 0.3, 0.15, 0.05], odds_ratio=2)
            >>> jc.sample_size(jc.targets.balanced(), scenario, power=0.8)
            209
        """
        by_arm = probabilities if isinstance(probabilities, Mapping) else {"control": probabilities}
        if categories is None:
            first = checks.numeric("probabilities", next(iter(by_arm.values()), ()))
            categories = range(1, np.atleast_1d(first).shape[-1] + 1)
        model = Ordinal.of(categories, utilities, settings.get("better", "higher"))
        if settings.get("arms") is None:
            is_by_category = set(map(str, by_arm)) <= set(model.labels)
            settings["arms"] = arms_beside(None if is_by_category else by_arm, odds_ratio)
        keys = {"probabilities": probabilities, "odds_ratio": odds_ratio}
        return cls._of_model(model, keys, settings)

    @classmethod
    def negative_binomial(
        cls,
        mean: Table,
        dispersion: Table,
        *,
        exposure: float | Mapping[str, float] | None = None,
        **settings: Any,
    ) -> "Scenario":
        """Counts with the mean m = exposure * `mean`, and the variance m + dispersion * m^2.

        The example is from Zhu and Lakkis (2014): twice their 1,494 patients on each arm.

        Args:
            mean: A table of rates: the mean count in one unit of exposure.
            dispersion: A table of k. At 0 the counts are Poisson's. The fitted model has one k.
            exposure: Each patient's time at risk: one number, or uniform as in
                `{"low": 0.5, "high": 1}`. The default is 1.
            settings: `Scenario`'s other arguments, but not `sd`. `shift` and `drift` are added to
                the rate, and `slope` to its logarithm.

        Example:
            >>> scenario = jc.Scenario.negative_binomial([[0.68, 0.8]], 0.7, exposure=0.75)
            >>> jc.sample_size(jc.targets.balanced(), scenario, power=0.8)
            2988
        """
        if settings.get("arms") is None:
            settings["arms"] = arms_of(mean)
        if settings.get("covariates") is None:
            settings["covariates"] = covariates_of(mean)
        keys = {"mean": mean, "dispersion": dispersion, "exposure": exposure}
        return cls._of_model(NegativeBinomial(), keys, settings)

    @classmethod
    def dose_response(
        cls, curve: Mapping[str, object], doses: ArrayLike | Mapping[str, float], **settings: Any
    ) -> "Scenario":
        """A scenario whose means lie on a curve in the dose d.

        | `name` | the mean |
        |---|---|
        | "linear" | e0 + slope d |
        | "emax" | e0 + emax d / (ed50 + d) |
        | "sigmoid-emax" | e0 + emax d^hill / (ed50^hill + d^hill) |
        | "exponential" | e0 + e1 (exp(d / delta) - 1) |

        Source: Bretz, Pinheiro and Branson (2005).

        Args:
            curve: The `name` and its coefficients. For a binary response, `"link": "logit"` makes
                the curve that of the log odds, as the fitted models are.
            doses: A number for each arm. The last arm is the reference. Or a grid such as
                `{"from": 0, "to": 150, "levels": 301}`, which runs from its highest dose down.
                `jc.solve` takes 1,000 doses, and a trial 32.
            settings: `Scenario`'s other arguments. By default the arms are named by their doses.

        Example:
            >>> curve = {"name": "emax", "e0": 0, "emax": 1, "ed50": 25}
            >>> jc.Scenario.dose_response(curve, [100, 25, 0]).params.mean
            array([[0.8, 0.5, 0. ]])
        """
        if "mean" in settings:
            raise InputError("give a mean or a curve, and not both.")
        given = settings.pop("arms", None)
        arms = arm_names(arms_of_doses(doses) if given is None else given, are_doses=True)
        is_binary = checked_family(settings.get("response", "normal")).has_two_outcomes
        means = curve_means(curve, checked_doses(doses, arms), is_binary)
        return cls(dict(zip(arms, means, strict=True)), arms=arms, doses=doses, **settings)

    def with_truth(self, truth: Truth) -> "Scenario":
        changed = copy.copy(self)
        changed.truth = truth
        return changed

    def for_size(self, patients: int) -> "Scenario":
        """For survival times: with `params` as a trial of so many patients would leave them.

        Until then they are those of a trial that enrols to its end. Other scenarios do not change.

        Example:
            >>> scenario = jc.Scenario.survival([[18, 12]], accrual=10, duration=36)
            >>> params = scenario.for_size(240).params
            >>> params.mean**2 / params.variance  # the chance of an event
            array([[0.58887, 0.72949]])
        """
        truth = self.truth.for_size(checks.whole("patients", patients, 1, checks.MAX_PATIENTS))
        return self if truth is self.truth else self.with_truth(truth)

    @classmethod
    def from_quantiles(cls, quantile: Callable[..., Array], **settings: Any) -> "Scenario":
        """A scenario with any response distribution. Estimates and tests treat it as normal.

        Args:
            quantile: A JAX `function(level)` that gives every cell's quantile, `[strata, arms]`.
                It may jump, as that of a score or a count does.
            settings: `Scenario`'s other arguments, but not `mean`, `sd`, `response` or `shift`.

        Example:
            >>> scenario = jc.Scenario.from_quantiles(lambda u: u ** jnp.array([[1, 3]]))
            >>> scenario.params.mean
            array([[0.5 , 0.25]])
        """
        if settings.get("shift") is not None:
            raise InputError("shift does not apply: put it into the quantile function.")
        if split_covariates(settings.get("covariates") or {})[1]:
            raise InputError(
                "a quantile function has a row for each stratum, so it cannot depend on continuous "
                "covariates. Give Scenario a function as mean, and a jc.families.Family."
            )
        shape = np.shape(checks.function("quantile", quantile)(0.5))
        if len(shape) != 2:
            raise InputError(
                f"quantile must return an array [strata, arms], not one of shape {shape}."
            )
        family = Tabulated(quantile, shape, jumps_of(Tabulated(quantile, shape)))
        values, weights = run_once(family.nodes, None)
        mean = (weights * values).sum(axis=0)
        variance = (weights * (values - mean) ** 2).sum(axis=0)
        scenario = cls(mean, np.sqrt(variance.clip(0)), **settings)
        layout = dataclasses.replace(scenario.params.layout, family=family)
        scenario.truth = scenario.truth.replace(params=scenario.params.replace(layout=layout))
        return scenario

    def reference_patients(self, count: int = 32) -> "Scenario":
        """A scenario in which each of some evenly spread patients is a stratum.

        A design on continuous covariates solves its target for such a sample of patients. So this
        is the scenario in which to see that target at the true means. Its `params.grid` has each
        patient's levels, and then their continuous covariates.

        Example:
            >>> scenario = jc.Scenario(
            ...     {"new": 0, "control": 0}, covariates={"x": "continuous"},
            ...     slope={"x": {"new": 1, "control": 0}},
            ... )
            >>> target = jc.targets.bandyopadhyay_biswas(1)
            >>> jc.solve(target, scenario.reference_patients(4)).allocation[:, 0]
            array([0.125, 0.375, 0.625, 0.875])
        """
        layout = self.params.layout
        if not layout.continuous:
            raise InputError("the scenario has no continuous covariate, so its strata will do.")
        layout.response_model.need_complete_responses(
            "designs for survival times cannot use continuous covariates."
        )
        if layout.family.likelihood is not None:
            raise InputError(f"designs for the {layout.family.name} model use only categories.")
        found = reference_patients(
            self.truth, checks.whole("count", count, 2, checks.MAX_JOINT_STRATA)
        )
        labels = []
        for number, (stratum, values) in enumerate(zip(found.strata, found.values, strict=True), 1):
            parts = [f"{name}={x:.3g}" for name, x in zip(self.continuous, values, strict=True)]
            own = [self.strata[stratum], *parts] if self.covariates else parts
            labels.append(f"{number} ({', '.join(own)})")
        patients = Scenario(
            found.mean,
            found.sd if layout.family.has_sd else None,
            response=layout.family,
            better=layout.better,
            arms=self.arms,
            covariates={"patient": labels},
            costs=self.params.cost,
        )
        grid = np.hstack([np.asarray(self.params.grid)[found.strata], found.values])
        return patients.with_truth(
            patients.truth.replace(params=patients.params.replace(grid=grid))
        )

    @property
    def params(self) -> Parameters:
        """The numbers that a criterion sees."""
        return self.truth.params

    @functools.cached_property
    def strata(self) -> tuple[str, ...]:
        """A label for each stratum."""
        return stratum_labels(self.covariates)

    @property
    def is_null(self) -> bool:
        """Whether all arms have the same mean in every stratum, throughout the trial."""
        return bool(self.truth.null_cells().all())

    @property
    def covariate_names(self) -> list[str]:
        """Those of the categorical covariates, and then of the other continuous ones."""
        return list(dict.fromkeys([*self.covariates, *self.continuous]))

    def levels(self, covariate: str) -> Levels:
        cuts, is_grid = self.cuts.get(covariate), "levels" in self._declared.get(covariate, ())
        return Levels(f"level of {covariate}", self.covariates[covariate], cuts, is_grid)

    @property
    def declared_covariates(self) -> Mapping[str, object]:
        """The covariates with their bands and grids, to make another scenario of."""
        declared: dict[str, object] = {**self.covariates, **self._declared}
        for name in self.continuous:
            bands = self._declared.get(name)
            declared[name] = CONTINUOUS if bands is None else bands | {CONTINUOUS: True}
        return declared

    def __repr__(self) -> str:
        layout = self.params.layout
        return (
            f"<Scenario: {layout.family.name} response, {layout.better} is better, "
            f"arms {list(self.arms)}, {layout.strata} strata>"
        )


def _check_after(change: str, family: Family, means: Floats) -> None:
    try:
        family.check(means)
    except InputError as error:
        raise InputError(f"after the {change}, {error}") from None


def parameters_of(scenario: Scenario | Parameters) -> Parameters:
    return truth_of(scenario).params


def truth_of(scenario: Scenario | Parameters) -> Truth:
    return Truth(scenario) if isinstance(scenario, Parameters) else checked_scenario(scenario).truth


def checked_scenario(scenario: object) -> Scenario:
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a jc.Scenario, not {type(scenario).__name__}.")
    return scenario


def check_one_trial(scenarios: Iterable[Scenario]) -> None:
    layouts = [checked_scenario(scenario).params.layout for scenario in scenarios]
    if len({(each.levels, each.arms, each.family.name, each.better) for each in layouts}) != 1:
        raise InputError("give one or more scenarios, all with the same arms, strata and response.")


def named(scenarios: Given | Sequence[Given] | Mapping[str, Given]) -> dict[str, Given]:
    """Number the scenarios if they have no names."""
    if isinstance(scenarios, Mapping):
        return dict(scenarios)
    listed = scenarios if isinstance(scenarios, Sequence) else [scenarios]
    return {f"scenario {i + 1}": scenario for i, scenario in enumerate(listed)}


def named_scenarios(
    scenarios: Scenario | Sequence[Scenario] | Mapping[str, Scenario],
) -> dict[str, Scenario]:
    """Check that the scenarios belong to one trial, and number them if they have no names."""
    found = named(scenarios)
    check_one_trial(found.values())
    return found


def some_strata(scenario: Scenario | Parameters, which: Bools) -> str:
    """Name the strata that a message is about."""
    if which.all():
        return "every stratum"
    first = int(which.argmax())
    name = (
        repr(scenario.strata[first]) if isinstance(scenario, Scenario) else f"stratum {first + 1}"
    )
    return name if which.sum() == 1 else f"{name} and {which.sum() - 1:,} more"
