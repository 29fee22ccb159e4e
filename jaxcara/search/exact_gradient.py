"""Exact derivatives of every measure: in forward mode for a few settings, and otherwise reverse."""

from collections.abc import Iterator

import numpy as np

from jaxcara.engine import adjoint
from jaxcara.engine.lattice import states_below
from jaxcara.engine.recursion import exact_outcomes
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.search.settings import Setting, by_setting, direction_of, leaves_holding
from jaxcara.simulation.characteristics import order_dependent_names
from jaxcara.simulation.exact import WeightedSums, in_states
from jaxcara.simulation.measurer import Measurer
from jaxcara.simulation.own_metrics import OwnMetrics
from jaxcara.simulation.results import Simulation
from jaxcara.spec.trial_spec import TrialSpec

# The most derivatives of final states that one forward recursion carries.
_MOST_NUMBERS = 2**25
# Forward mode takes a pass for each setting, and reverse mode a cheaper one for each measure.
_MOST_FORWARD = 6

# By measure, the derivatives in some settings, which are the first axis.
Derivatives = dict[str, Floats]


def suits_reverse_mode(settings: list[Setting], result: Simulation) -> bool:
    """Reverse mode does not follow the count of failed solves, so there must be none."""
    is_small = result.patients <= adjoint.MOST_PATIENTS
    return len(settings) > _MOST_FORWARD and is_small and not result.unconverged


@np.errstate(invalid="ignore", divide="ignore")
def in_forward_mode(
    spec: TrialSpec, settings: list[Setting], result: Simulation, metrics: OwnMetrics
) -> Iterator[tuple[list[Setting], Derivatives]]:
    """For groups of the settings. It leaves out the measures that depend on the patients' order."""
    together = max(_MOST_NUMBERS // states_below(result.patients + 1), 1)
    for group in (settings[i : i + together] for i in range(0, len(settings), together)):
        found = exact_outcomes(spec, [direction_of(spec.design, s) for s in group])
        likelihoods = found.lattice.likelihoods(np.asarray(spec.truth.params.mean))
        size = likelihoods * (found.coefficients + sum(map(abs, found.slopes)))
        if not np.isfinite(size).all():
            raise InputError(
                "the design's probabilities have no finite derivative in some state. To take "
                "differences, pass --simulated, or in Python exact=False."
            )
        states = np.flatnonzero(size > 1e-17 / len(size))
        weights = np.array([each[states] for each in found.slopes]) * likelihoods[states]
        weighted = WeightedSums(spec, powers=2, metrics=metrics)
        weighted.add(found, states, weights)
        yield (
            group,
            {
                name: (total - result[name].mean * defined) / result[name].trials
                for name, (defined, total) in weighted.sums.items()
                if name not in order_dependent_names()
            },
        )


@np.errstate(invalid="ignore", divide="ignore")
def in_reverse_mode(
    spec: TrialSpec, settings: list[Setting], result: Simulation, metrics: OwnMetrics
) -> Derivatives:
    found, rates = exact_outcomes(spec, keeps_history=True), np.asarray(spec.truth.params.mean)
    lattice, measurer = found.lattice, Measurer(spec, metrics=metrics)
    values = in_states(spec, found, measurer)
    columns = []
    for name, each in values.items():
        # A measure that is undefined in some trials is a ratio, and this is its linear part.
        gaps = np.nan_to_num((each - result[name].mean) / result[name].trials, posinf=0, neginf=0)
        columns.append(gaps.reshape(lattice.size, -1) * (name not in order_dependent_names()))
    ends = np.cumsum([each.shape[1] for each in columns])
    rewards = np.hstack(columns).T * lattice.likelihoods(rates)
    is_guessing = np.arange(len(rewards)) == ends[list(values).index("predictability")] - 1
    # Many measures are constants here, such as those of a test between strata.
    is_used = rewards.any(1) | is_guessing

    def guessing(enrolled: int) -> Floats:
        return np.outer(
            is_guessing[is_used] / spec.patients, lattice.after(enrolled).likelihoods(rates)
        )

    leaves = adjoint.exact_slopes(spec, found, leaves_holding(settings), rewards[is_used], guessing)
    slopes = np.zeros((len(settings), len(rewards)))
    slopes[:, is_used] = by_setting(settings, leaves).T
    return {
        name: part.reshape(len(settings), *np.shape(result[name].mean)) + 0 * result[name].mean
        for name, part in zip(values, np.split(slopes, ends[:-1], axis=1), strict=True)
    }
