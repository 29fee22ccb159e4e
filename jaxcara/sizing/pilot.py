"""What adjusting for sparse strata costs. It depends on the design, so it is simulated."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.engine.chunks import Chunks
from jaxcara.engine.compiled_analysis import CompiledAnalysis
from jaxcara.engine.planner import plan_for
from jaxcara.engine.sources import Simulated
from jaxcara.hints import Floats
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.model.data import TrialData
from jaxcara.model.truth import Truth
from jaxcara.procedures.procedure import Procedure
from jaxcara.sizing.noncentrality import freedom_of

_MOST_TRIALS = 2000
_FEWEST_TRIALS = 32
# The pilot's trials hold about this many patients in all.
_MOST_NUMBERS = 2**21
# With this many patients for each stratum, no design loses 0.5% of them to the adjustment.
_AMPLE = 200


def needs_pilot(expected_counts: ExpectedCounts) -> bool:
    strata = expected_counts.layout.strata
    return (
        strata > 1
        and not expected_counts.layout.response_model.keeps_patient_rows
        and not expected_counts.is_well_filled
        and expected_counts.patients < _AMPLE * strata
    )


def _precision(data: TrialData, analysis: Method) -> tuple[Array, Array]:
    found = analysis.tested(data)
    return jnp.diagonal(found.covariance), freedom_of(analysis, found)


def pilot(
    design: Procedure, analysis: Method, truth: Truth, patients: int
) -> tuple[Floats | float, float]:
    """The test's mean variances and median freedom, or NaN if most trials have none."""
    # A drift is left out of the formula, and a delay would only slow the run.
    source = Simulated(truth.replace(lag=None, drift=None, recruitment=None))
    numbers = max(patients, truth.params.mean.size // 4)
    trials = int(np.clip(_MOST_NUMBERS // numbers, _FEWEST_TRIALS, _MOST_TRIALS))
    chunks = Chunks(design, source, plan_for(design, source, patients), trials=trials, seed=0)
    precision = CompiledAnalysis(_precision, truth.params, patients, analysis)
    parts = [precision(chunk.data) for chunk in chunks.run(0, trials)]
    variances, freedom = (np.concatenate(part) for part in zip(*parts, strict=True))
    is_defined = (variances > 0).all(axis=1) & (freedom > 0)
    if is_defined.mean() < 0.5:
        return np.nan, np.nan
    return variances[is_defined].mean(axis=0), float(np.median(freedom[is_defined]))
