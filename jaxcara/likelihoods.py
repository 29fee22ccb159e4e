"""Response models that you write as a log-likelihood."""

from jaxcara.model.likelihood.interface import Dimensions, Likelihood, Parameter, Predictors

__all__ = ["Dimensions", "Likelihood", "Parameter", "Predictors"]
