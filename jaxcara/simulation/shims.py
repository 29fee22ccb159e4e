"""Old entry points of search/gradient.py."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcara.procedures import Complete
from jaxcara.simulation.exact import _BLOCK, _as_trials
from jaxcara.simulation.measurer import Measurer
from jaxcara.spec.trial_spec import TrialSpec

OF_THE_PATH = ("predictability", "unconverged")


class Verdicts(Measurer):
    def __init__(self, protocol: Any, truth: Any, alpha: float) -> None:
        spec = TrialSpec(Complete(), truth, protocol.expected_counts.patients, None, alpha)
        vars(spec).update(expected_counts=protocol.expected_counts, analysis=protocol.analysis)
        super().__init__(spec)


def measured(found: Any, states: Any, truth: Any, verdicts: Verdicts) -> Iterator[Any]:
    for first in range(0, len(states), _BLOCK):
        block = slice(first, first + _BLOCK)
        yield block, verdicts(_as_trials(found, states[block], truth.params, 0))


def weighted_sums(weights: Any, values: Any, powers: int) -> Any:
    is_defined = ~np.isnan(values)
    terms = [is_defined.astype(float), np.where(is_defined, values, 0)]
    return np.array([np.tensordot(weights, term, (-1, 0)) for term in terms])
