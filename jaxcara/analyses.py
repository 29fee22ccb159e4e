"""Analyses: what is concluded from a trial's data, whatever its randomization."""

from jaxcara.inference.automatic import Automatic
from jaxcara.inference.cox import Cox
from jaxcara.inference.custom import Custom
from jaxcara.inference.log_rank import LogRank
from jaxcara.inference.maximum_likelihood import (
    MaximumLikelihood,
    NegativeBinomial,
    ProportionalOdds,
)
from jaxcara.inference.multiple_contrasts import MultipleContrasts
from jaxcara.inference.periods import ByPeriod
from jaxcara.inference.regression import Regression
from jaxcara.inference.results import Conclusion
from jaxcara.inference.score import MantelHaenszel, Score
from jaxcara.inference.stabilized import Stabilized
from jaxcara.inference.wald import Wald
from jaxcara.inference.wilcoxon import Wilcoxon

__all__ = [
    "Automatic",
    "ByPeriod",
    "Conclusion",
    "Cox",
    "Custom",
    "LogRank",
    "MantelHaenszel",
    "MaximumLikelihood",
    "MultipleContrasts",
    "NegativeBinomial",
    "ProportionalOdds",
    "Regression",
    "Score",
    "Stabilized",
    "Wald",
    "Wilcoxon",
]
