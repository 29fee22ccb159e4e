"""What metrics read of the truth, which may differ between the trials of one block."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcara.hints import Bools, Floats, Ints
from jaxcara.inference.hypotheses import is_null
from jaxcara.model.truth import Truth
from jaxcara.monitoring.claims import Claims
from jaxcara.spec.trial_spec import TrialSpec


class TrueValues(NamedTuple):
    """Those of one truth. Where there are several, each array has them along a first axis.

    Attributes:
        mean: Each cell's mean over the whole trial.
        variance: Each cell's variance.
        claims: Which conclusions are right, and which are errors.
        is_null: Whether every rejection is a type I error.
    """

    mean: Floats
    variance: Floats
    claims: Claims
    is_null: Bools

    @staticmethod
    def of(spec: TrialSpec, truth: Truth) -> "TrueValues":
        return TrueValues(
            truth.average_mean,
            np.asarray(truth.params.variance),
            Claims.of(spec.analysis, truth, spec.monitor),
            np.asarray(is_null(spec.analysis, truth)),
        )

    @staticmethod
    def stacked(spec: TrialSpec, truths: Sequence[Truth]) -> "TrueValues":
        mean, variance, claims, nulls = zip(*(TrueValues.of(spec, t) for t in truths), strict=True)
        every = Claims._make(map(np.stack, zip(*claims, strict=True)))
        return TrueValues(np.stack(mean), np.stack(variance), every, np.stack(nulls))

    def taken(self, which: Ints) -> "TrueValues":
        """From `stacked` values, those of the truths at these indices."""
        claims = Claims._make(np.asarray(each)[which] for each in self.claims)
        return TrueValues(self.mean[which], self.variance[which], claims, self.is_null[which])

    @property
    def differ_by_trial(self) -> bool:
        return self.mean.ndim > 2
