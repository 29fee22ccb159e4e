"""Analyses: what is concluded from a trial's data, whatever its randomization."""

from jaxcara.inference.automatic import Automatic
from jaxcara.inference.cox import Cox
from jaxcara.inference.custom import Custom
from jaxcara.inference.log_rank import LogRank
from jaxcara.inference.regression import Regression
from jaxcara.inference.results import Conclusion
from jaxcara.inference.score import MantelHaenszel, Score
from jaxcara.inference.wald import Wald

__all__ = [
    "Automatic",
    "Conclusion",
    "Cox",
    "Custom",
    "LogRank",
    "MantelHaenszel",
    "Regression",
    "Score",
    "Wald",
]
