"""Why a solve failed, or found nothing to do."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.optimize.hoist import hoist
from jaxcara.optimize.kinks import Kinked
from jaxcara.optimize.simplex import centre, probes
from jaxcara.optimize.solution import Objective, Status

_SPECTRAL = {"eig", "eigh", "svd"}
_KINKS = {
    "abs": "abs",
    "max": "maximum or clip",
    "min": "minimum or clip",
    "clamp": "clip",
    "sort": "sort",
    "select_n": "where",
}


class Symptoms(NamedTuple):
    """Facts about an objective that can explain a failed solve.

    `uses` is the set of operations that bear on the slope. It is a dict, so that `jit` can return
    it as structure.
    """

    has_slope: Array
    falls_for_ever: Array
    uses: dict[str, None]

    def cause(self, status: Status) -> str:
        """A sentence to follow the status's advice, or nothing."""
        if self.falls_for_ever and status != Status.NOT_FINITE:
            return (
                " It falls without bound as a share goes to 0. A criterion is minimized, so its "
                "sign is probably wrong."
            )
        if not _SPECTRAL.isdisjoint(self.uses):
            return (
                " The likely cause is equal eigenvalues or singular values, where it has no second "
                "derivative. Take just the largest or least of jnp.linalg.eigvalsh, which is "
                "solved at ties too, or use slogdet or the trace."
            )
        kinks = list(dict.fromkeys(word for name, word in _KINKS.items() if name in self.uses))
        if kinks and status != Status.NOT_FINITE:
            return (
                f" The likely cause is a kink, from {', or '.join(kinks)}. Write that as the "
                "largest of smooth terms, such as jnp.maximum(d, -d), or as a constraint."
            )
        return ""


def symptoms(objective: Objective, limits: list[Objective], last: Array, floor: Array) -> Symptoms:
    """Examine an objective near the centre, and toward `last`, where the solver stopped."""
    slopes = jax.vmap(jax.grad(objective))(probes(floor))
    # Three points at which the share that ended lowest is ever nearer to zero.
    lowest = (last <= last.min()) * centre(floor)
    near = centre(floor) - lowest * (1 - np.logspace(-2, -6, 3))[:, None, None]
    near += (1 - near.sum(-1, keepdims=True)) * (lowest == 0) / (lowest == 0).sum(1, keepdims=True)
    falls = -jnp.diff(jax.vmap(objective)(near))
    rest, constants = hoist(lambda x: objective(x) + sum(limit(x).sum() for limit in limits), last)
    return Symptoms(
        (slopes != slopes[..., :1]).any(),
        (last.min() < 1e-3) & (falls[0] > 0) & (falls[1] > falls[0] / 2),
        dict.fromkeys(Kinked(rest, last, constants).others),
    )
