"""A trial's set-up: what is reconciled at once, and what waits until it is read."""

import numpy as np
import pytest

import jaxcara as jc
from jaxcara.spec.trial_spec import TrialSpec

NORMAL = jc.Scenario([[0.4, 0]]).truth


def monitored(looks):
    return jc.procedures.Complete(monitoring=jc.monitors.Spending(looks))


def survival(**ending):
    return jc.Scenario.survival([[18, 12]], accrual=10, **ending).truth


def test_fractional_looks_follow_the_patients_or_the_events():
    assert TrialSpec.of(monitored(2), NORMAL, 300).monitor.looks.tolist() == [150, 300]
    assert TrialSpec.of(monitored(2), survival(events=80), 300).monitor.looks.tolist() == [40, 80]


def test_a_survival_trial_without_events_ends_at_its_last_look():
    found = TrialSpec.of(monitored([40, 80]), survival(), 300).truth
    np.testing.assert_array_equal(
        found.params.variance, survival(events=80).for_size(300).params.variance
    )


@pytest.mark.parametrize(
    ("looks", "ending", "message"),
    [
        (2, {}, "give events"),
        ([40, 70], {"events": 80}, "the trial ends at 80"),
        ([40, 400], {}, "never be reached"),
    ],
)
def test_looks_and_events_that_disagree_are_refused(looks, ending, message):
    with pytest.raises(jc.InputError, match=message):
        TrialSpec.of(monitored(looks), survival(**ending), 300)


def test_the_test_is_chosen_without_computing_bounds():
    class Unbounded(jc.monitors.Spending):
        def boundaries(self, *arguments):
            raise RuntimeError("bounds were computed")

    spec = TrialSpec.of(jc.procedures.Complete(monitoring=Unbounded(2)), NORMAL, 400)
    assert spec.analysis.name == "wald"
    assert spec.withheld["score"] == "it makes no allowance for the looks"
    with pytest.raises(RuntimeError, match="bounds were computed"):
        _ = spec.stopping_rule


def test_one_test_suits_the_emptiest_of_several_scenarios():
    design, lossy = jc.procedures.Complete(), jc.Scenario([[0.4, 0]], missing=0.5).truth
    assert TrialSpec.of(design, NORMAL, 120).analysis.is_large_sample
    assert not TrialSpec.of(design, NORMAL, 120, other_truths=[lossy]).analysis.is_large_sample
