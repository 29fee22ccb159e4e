"""The means of a design's measures in scenarios and priors, from which a `Goal` is evaluated."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxcara.engine.recursion import Outcomes, exact_outcomes
from jaxcara.hints import Floats
from jaxcara.model.prior import Prior
from jaxcara.model.scenario import Scenario
from jaxcara.procedures.procedure import Procedure
from jaxcara.search.simulator import Simulator
from jaxcara.simulation.batch import Measured, measured
from jaxcara.simulation.exact import in_states
from jaxcara.simulation.measurer import Measurer
from jaxcara.spec.trial_spec import TrialSpec


class Summaries(NamedTuple):
    """The measures' means and Monte Carlo errors, by scenario and then by name."""

    means: dict[str, dict[str, Floats]]
    errors: dict[str, dict[str, Floats]]


def as_prior(truth: Scenario | Prior) -> Prior:
    return truth if isinstance(truth, Prior) else Prior(truth)


def simulated_summaries(
    run: Simulator, design: Procedure, scenarios: Mapping[str, Scenario | Prior]
) -> Summaries:
    found = Summaries({}, {})
    for name, each in scenarios.items():
        measures = run.over(design, as_prior(each)).measures
        found.means[name] = {key: np.asarray(own.mean) for key, own in measures.items()}
        found.errors[name] = {key: np.asarray(own.error) for key, own in measures.items()}
    return found


def measures_in_states(
    spec: TrialSpec, found: Outcomes, run: Simulator, names: Collection[str] | None = None
) -> Measured:
    """The measures of a batch, in every final state of an exact trial."""
    measurer = Measurer(spec, metrics=run.metrics)
    return in_states(spec, found, lambda each: measured(measurer, measurer.trials(each), names))


@np.errstate(invalid="ignore", divide="ignore")
def exact_mean(values: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """The mean over the states in which a measure is defined, and the chance of those."""
    is_defined = ~np.isnan(values)
    defined = np.tensordot(chances, is_defined, 1)
    return np.tensordot(chances, np.where(is_defined, values, 0), 1) / defined, defined


def exact_summaries(
    run: Simulator, design: Procedure, scenarios: Mapping[str, Scenario | Prior]
) -> Summaries:
    """A prior must have only one scenario."""
    found, outcomes = Summaries({}, {}), None
    for name, each in scenarios.items():
        (scenario,) = as_prior(each).scenarios
        spec = TrialSpec(design, scenario.truth, run.patients, run.analysis, run.alpha)
        outcomes = outcomes or exact_outcomes(spec, guesses=True)
        chances = outcomes.coefficients * outcomes.lattice.likelihoods(
            np.asarray(scenario.params.mean)
        )
        values = measures_in_states(spec, outcomes, run)
        found.means[name] = {key: exact_mean(own, chances)[0] for key, own in values.items()}
        found.errors[name] = {key: np.zeros(own.shape[1:]) for key, own in values.items()}
    return found
