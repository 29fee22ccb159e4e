"""Critical values from simulated nulls, on statistics that are laid out by hand."""

import numpy as np
import pytest

import jaxcara as jc
from jaxcara.simulation.moments import Moments


def made(statistics, effect=0, seed=0, sides=2):
    values, scenario = np.asarray(statistics, float), jc.Scenario([[effect, 0]])
    measures = {"statistic": Moments.of(values).measure(values)}
    test = jc.analyses.Wald(sides=sides)
    return jc.Simulation(scenario, 10, len(values), seed, 0.05, None, measures, analysis=test)


EVEN = np.arange(1, 1901)


def test_the_largest_critical_value_is_taken_with_both_errors():
    found = made(EVEN + 950, effect=1).calibrated(made(EVEN / 2), made(EVEN), made(EVEN / 3))
    assert found[:2] == (1805, 0.55)
    # The null's level has an error of 0.005, which moves this rate by as much.
    assert found.error == pytest.approx(np.hypot((0.55 * 0.45 / 1900) ** 0.5, 0.005), rel=0.02)


def test_a_null_is_not_judged_by_the_trials_that_calibrated_it():
    null = made(np.r_[EVEN, EVEN + 95])
    assert null.calibrated(null).rejection_rate == 0.1
    assert made(EVEN + 190, seed=1).calibrated(made(EVEN)).rejection_rate == 0.15


def test_undefined_statistics_rank_below_a_one_sided_tests_negative_ones():
    null = made(np.r_[-EVEN[:100], [np.nan] * 900], sides=1)
    assert null.critical_value() == -51
    with pytest.raises(jc.InputError, match="null is true"):
        null.calibrated(made(EVEN, effect=1))
    with pytest.raises(jc.InputError, match="just the margin apart"):
        null.calibrated(made(EVEN, effect=-1, sides=1))
