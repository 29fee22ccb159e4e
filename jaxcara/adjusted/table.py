"""The quantiles that inversion would simulate, tabulated once for all the trials of a scenario.

Inversion runs the design in the truth that was fitted to a trial. Here that is done only for the
fits of a few pilot trials, which lie where those of the other trials will. A smooth function of a
fit's features then gives the quantiles at any other. So the table never reads the scenario's own
nuisance parameters, and it can have any number of dimensions.
"""

import itertools

import numpy as np

from jaxcara.hints import Floats

# The smoother takes whichever of these predicts each pilot fit best from the others.
_LENGTHS = (0.5, 1.0, 2.0, 4.0)
_RIDGES = (0.003, 0.03, 0.3, 3.0, 100.0)


class Smoother:
    """Kernel ridge regression with a Gaussian kernel, tuned by leave-one-out cross-validation."""

    def __init__(self, features: Floats, values: Floats) -> None:
        features, values = features[np.isfinite(values)], values[np.isfinite(values)]
        spread = features.std(0)
        self._scale = np.where(spread > 1e-9, spread, np.inf) * features.shape[1] ** 0.5
        self._nodes, self._mean, best = features / self._scale, values.mean(), np.inf
        distances = self._distances(features)
        for length, ridge in itertools.product(_LENGTHS, _RIDGES):
            kernel = np.exp(-distances / (2 * length**2))
            inverse = np.linalg.inv(kernel + ridge * np.eye(len(values)))
            weights = inverse @ (values - self._mean)
            if (loss := ((weights / np.diagonal(inverse)) ** 2).sum()) < best:
                best, self._length, self._weights = loss, length, weights

    def _distances(self, features: Floats) -> Floats:
        centre = self._nodes.mean(0)
        own, nodes = features / self._scale - centre, self._nodes - centre
        products = np.einsum("...i,ji->...j", own, nodes)
        return (own**2).sum(-1, keepdims=True) + (nodes**2).sum(-1) - 2 * products

    def __call__(self, features: Floats) -> Floats:
        """The features are along the last axis."""
        kernel = np.exp(-self._distances(features) / (2 * self._length**2))
        return self._mean + (kernel * self._weights).sum(-1)
