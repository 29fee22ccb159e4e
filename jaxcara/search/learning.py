"""Train a design's weights, and correct them until they pass the final calibration."""

import dataclasses
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.search.candidates import Candidate, Evaluator, ExactEvaluator
from jaxcara.search.climbing import best_of
from jaxcara.search.estimates import ExactEstimator, SimulatedEstimator
from jaxcara.search.goal import Term, of_measure
from jaxcara.search.levels import safe_count
from jaxcara.search.likelihood_ratio import smooth_scores
from jaxcara.search.simulator import Simulator
from jaxcara.search.training import ExactTraining, Training
from jaxcara.spec.trial_spec import TrialSpec

# The information matrix has a row for each weight.
MOST_WEIGHTS = 1000
_STEPS, _EXACT_STEPS = 900, 400
_CORRECTIONS, _LONGER = 3, (3, 9, 27, 81)
_EXACT_CANDIDATES = 12
# The corrections end when the tightest margin is within this of its aim.
_TOLERANCE = 0.002
# A step simulates this share of the search's trials in the scenarios, and again in the nulls.
_SHARE_IN_A_STEP = 0.4


def _check_smooth(evaluator: Evaluator, run: Simulator) -> None:
    """Our own weights are smooth. A user's must pass the test that `gradient` makes."""
    settings = evaluator.settings
    if len(settings) > MOST_WEIGHTS:
        raise InputError(f"up to {MOST_WEIGHTS:,} weights can be trained, not {len(settings):,}.")
    if all(each.is_built_in for each in settings):
        return
    truth = evaluator.scenarios[0].truth
    spec = TrialSpec.of(evaluator.design, truth, run.patients, run.analysis, run.alpha)
    found = smooth_scores(spec, settings, 1000, run.seed)
    smooth = {each.stem for each in found.settings} if found else set()
    for stem in sorted({each.stem for each in settings} - smooth):
        raise InputError(
            f"the probabilities are not smooth in {stem!r}, so it cannot be trained by gradient. "
            "Give bounds for it: the lowest and the highest value to try."
        )


def learn(
    evaluator: Evaluator,
    run: Simulator,
    measures: frozenset[str],
    least: Floats,
    steps: int | None,
    progress: Callable[[float], None],
) -> Candidate:
    """The best design that is found with at least these values in its `attained`.

    Args:
        evaluator: It makes the final calibration, and has the design, the nulls and the goal.
        run: It has the training's trials, which are not the evaluator's.
        measures: Those that the goal reads.
        least: The powers, and then the goal's margins.
        steps: The number of steps, or None for the default.
        progress: Called with the fraction of the steps that are done.
    """
    _check_smooth(evaluator, run)
    aim = evaluator.aim
    assert aim is not None
    powers = Term("power", tuple(aim.with_power), of_measure("power"), 1)
    goal = dataclasses.replace(aim.goal, constraints=(powers, *aim.goal.constraints))
    scales = np.r_[np.ones(len(aim.with_power)), aim.scales]
    arguments = evaluator.design, evaluator.settings, aim.truths, measures | {"power"}
    start = np.array([each.value for each in evaluator.settings])
    # Idle BLAS threads would spin on the trials' cores, and their number could change a rounding.
    with threadpool_limits(1, "blas"):
        if isinstance(evaluator, ExactEvaluator):
            steps, exact = steps or _EXACT_STEPS, ExactEstimator(*arguments, run, evaluator.span)
            search = ExactTraining(exact, goal, scales, least, start, run.alpha, steps // 3)
            for values in search.run(steps, progress), *search.best(_EXACT_CANDIDATES):
                evaluator(values)
        else:
            each_step = dataclasses.replace(run, trials=round(_SHARE_IN_A_STEP * run.trials))
            nulls, many = evaluator.nulls + evaluator.partial_nulls, evaluator.run.trials
            # The final calibration will aim this low, to be sure of the level.
            level = max(safe_count(many, run.alpha), 1) / many
            estimator = SimulatedEstimator(*arguments, each_step, nulls)
            training = Training(estimator, goal, scales, least, start, level)
            _correct(training, training.run(steps or _STEPS, progress), evaluator, least)
    return best_of(evaluator.candidates, least, 1)


def _correct(training: Training, values: Floats, evaluator: Evaluator, least: Floats) -> None:
    """Evaluate the weights, and move them until the tightest requirement is just met."""
    for _ in range(_CORRECTIONS):
        shortfall = float((least - evaluator(values).attained).max())
        if -_TOLERANCE < shortfall <= 0:
            return
        values = training.corrected(values, shortfall + _TOLERANCE / 2)
    # A short training can leave a multiplier too low, and with it the price of a correction. So
    # while no design has met every requirement, each further move is longer.
    for factor in _LONGER:
        shortfall = float((least - evaluator(values).attained).max())
        if any((each.attained >= least).all() for each in evaluator.candidates):
            return
        values = training.corrected(values, factor * (shortfall + _TOLERANCE / 2))
    evaluator(values)
