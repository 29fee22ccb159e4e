"""The bound on all designs, against independent figures and one linear program over all designs."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxcara as jc
from jaxcara.engine.lattice import lattice_of
from jaxcara.search.best_possible import Requirements, best_mean_response
from jaxcara.search.exact_levels import WholeNull
from jaxcara.spec.trial_spec import TrialSpec

EITHER_ORDER = np.array([[0.893, 0.635], [0.635, 0.893]])


def requirements(patients, critical_value, rates, power, **more):
    scenario = jc.Scenario(rates[:1], response="binary")
    test = TrialSpec.of(
        jc.procedures.Complete(), scenario.truth, patients, jc.analyses.Score(), 0.05
    )
    null = WholeNull(test.analysis, scenario.params, patients, 0.05)
    rejects = null.statistics > critical_value
    return Requirements(patients, rejects, rates, power, null.evenly_spaced(49), 0.05, **more)


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("critical_value", "power", "floor", "successes"),
    [
        (4.908, 0.653, 0.1, 56.994),
        (4.090, 0.725, 0, 56.551),
        (4.090, 0.725, 0.1, 56.004),
        (4.908, 0.653, 0, 57.471),
        (8.340, 0.326, 0, 59.101),
    ],
)
def test_68_patients_have_the_bounds_of_an_independent_program(
    critical_value, power, floor, successes
):
    need = requirements(68, critical_value, EITHER_ORDER, power, burn_in=2, floor=(floor, floor))
    # Both programs stop within 0.001, and the figures are rounded.
    assert 68 * best_mean_response(need) == pytest.approx(successes, abs=0.0025)


def over_all_designs(need):
    """One linear program, with a variable for what each state sends to each arm."""
    n = need.patients
    states = [s for s in itertools.product(range(n), repeat=4) if sum(s) < n]
    column = {key: i for i, key in enumerate(itertools.product(states, (0, 1)))}

    def row(*pairs):
        found = np.zeros(len(column))
        for key, value in pairs:
            found[column[key]] += value
        return found

    def inflow(state):
        before = [(tuple(np.array(state) - np.eye(4, dtype=int)[k]), k // 2) for k in range(4)]
        return row(*((key, 1) for key in before if key in column))

    equal, upper, limits = [], [], []
    for state in states:
        equal.append(row(((state, 0), 1), ((state, 1), 1)) - inflow(state))
        for arm, floor in enumerate(need.floor):
            if sum(state) < 2 * need.burn_in:
                floor = float(sum(state[2 - 2 * arm : 4 - 2 * arm]) >= need.burn_in)
                floor *= sum(state[2 * arm : 2 * arm + 2]) < need.burn_in
            upper.append(row(((state, arm), floor - 1), ((state, 1 - arm), floor)))
            limits.append(0)
    ends = np.vstack([lattice_of(n).counts, n - lattice_of(n).counts.sum(0)]).T
    flows = np.array([inflow(tuple(end)) for end in ends])

    def chances(a, b):
        return np.prod(np.array([a, 1 - a, b, 1 - b]) ** ends, axis=1)[:, None] * flows

    upper += [-(need.rejects @ chances(*rates)) for rates in need.scenarios]
    upper += [need.rejects @ chances(*rates) for rates in need.nulls]
    limits += [-need.power] * len(need.scenarios) + [need.alpha] * len(need.nulls)
    ones = np.mean([(ends[:, 0] + ends[:, 2]) @ chances(*rates) for rates in need.scenarios], 0)
    found = linprog(-need.direction * ones, upper, limits, equal, np.eye(len(equal))[0])
    return -need.direction * found.fun / n if found.success else None


@pytest.mark.parametrize(
    ("power", "more"),
    [
        (0.45, {}),
        (0.4, {"direction": -1, "floor": (0.1, 0.25)}),
        (0.3, {"burn_in": 2, "floor": (0.2, 0)}),
        (0.95, {}),
    ],
)
def test_a_small_trial_has_the_optimum_over_all_designs(power, more):
    need = requirements(8, 4.0, np.array([[0.9, 0.1], [0.15, 0.9]]), power, **more)
    expected = over_all_designs(need)
    assert (expected is None) == (power == 0.95)
    assert best_mean_response(need) == pytest.approx(expected, abs=1e-3 / 8)


@pytest.mark.long
@pytest.mark.parametrize("is_symmetric", [True, False])
def test_tune_holds_a_design_against_those_that_know_no_more_of_the_arms(is_symmetric):
    rates = np.array([[0.85, 0.25]])
    design, setting = jc.procedures.Complete([1, 1]), {"setting": "ratio[0]", "bounds": [1, 20]}
    more = {}
    if is_symmetric:
        design = jc.procedures.BiasedCoin(jc.targets.bandyopadhyay_biswas(1), burn_in=2, floor=0.1)
        setting = {"setting": "scale", "bounds": [0.2, 5]}
        more = {"burn_in": 2, "floor": (0.1, 0.1)}
    options = {"patients": 24, "power": 0.75, "trials": 0, "exact": True, **setting}
    scenario = jc.Scenario(rates, response="binary")
    tuned = jc.tune(design, scenario, analysis=jc.analyses.Score(), **options)
    rates = np.vstack([rates, rates[:, ::-1]]) if is_symmetric else rates
    expected = best_mean_response(requirements(24, tuned.critical_value, rates, 0.75, **more))
    assert tuned.best_possible == pytest.approx(expected, abs=1e-3 / 24)
