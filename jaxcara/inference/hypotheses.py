"""An analysis's null hypothesis, held against a scenario's truth.

`Truth.null_cells` defines a null, and `Truth.null` makes one. These functions give them the
analysis's margin and sides.
"""

import numpy as np

from jaxcara.hints import Bools
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.model.truth import Truth


def null_arms(analysis: Method, truth: Truth) -> Bools:
    """For each arm but the last, whether its hypothesis is true in every stratum, throughout."""
    return np.asarray(truth.null_cells(analysis.margin, analysis.sides).all(0))


def null_strata(truth: Truth) -> Bools:
    """For each stratum, whether all its arms are equal throughout."""
    return np.asarray(truth.null_cells().all(1))


def is_null(analysis: Method, truth: Truth) -> bool:
    """Whether every rejection is a type I error."""
    return bool(null_arms(analysis, truth).all())


def is_on_edge(analysis: Method, truth: Truth) -> bool:
    """Whether every arm is on the edge of the null, where the test rejects the most."""
    effects, rounding = truth.effects_over_time()
    gaps = abs(effects - truth.params.layout.response_model.null_effect(analysis.margin))
    return is_null(analysis, truth) and bool(gaps.max() <= rounding)


def has_effect(analysis: Method, truth: Truth) -> bool:
    """Whether some arm's effect over the population and the whole trial is outside the null."""
    return truth.has_overall_effect(analysis.margin, analysis.sides)


def has_no_interaction(truth: Truth) -> bool:
    """Whether each arm's effect is the same in all strata."""
    effects, rounding = truth.effects_over_time()
    return bool(np.ptp(effects, axis=1).max() <= rounding)


def null_scenario(analysis: Method, scenario: Scenario) -> Scenario:
    """The scenario with every arm on the edge of the null, if the response's range allows."""
    return scenario.with_truth(scenario.truth.null(analysis.margin))
