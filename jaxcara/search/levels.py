"""What simulated trials of a null show about a test's level, allowing for Monte Carlo error."""

import numpy as np

from jaxcara.hints import Floats
from jaxcara.inference.method import Method
from jaxcara.simulation.exact import short_decimal
from jaxcara.simulation.results import Simulation

CONFIDENCE = 0.95


def statistics_of(result: Simulation) -> Floats:
    """Each trial's statistic, on the scale of a critical value."""
    return result.analysis.ranked(result["statistic"].values)


def error_rate(result: Simulation) -> float:
    """The type I error in a null, the family-wise error in a partial null, and otherwise 0."""
    return result.type_one_error or 0.0


def large_sample_critical_value(test: Method, alpha: float, arms: int) -> float:
    """That of one comparison, or of the omnibus test, rounded up to three decimals."""
    from scipy import stats

    freedom = arms - 1 if test.is_omnibus(arms) else 1
    usual = stats.chi2.isf(alpha, freedom) if test.sides == 2 else stats.norm.isf(alpha)
    return float(np.ceil(1000 * usual) / 1000)


def safe_critical_value(null: Simulation) -> float:
    """The order statistic whose true level is at most alpha, with `CONFIDENCE`."""
    ascending = np.sort(statistics_of(null))
    return short_decimal(max(ascending[-1 - safe_count(null.trials, null.alpha)], 0), ascending)


def safe_count(trials: int, alpha: float) -> int:
    """The most rejections that still show the level to be at most alpha, with `CONFIDENCE`."""
    from scipy.stats import binom

    return max(int(binom.ppf(1 - CONFIDENCE, trials, alpha)) - 1, 0)


def upper_bound(rate: float, trials: int) -> float:
    """Clopper and Pearson's one-sided bound, with `CONFIDENCE`."""
    from scipy.special import betaincinv

    count = round(rate * trials)
    return 1.0 if count == trials else float(betaincinv(count + 1, trials - count, CONFIDENCE))
