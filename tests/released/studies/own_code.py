"""The functions and the family that own_code.toml names."""

import jax.numpy as jnp

import jaxcara as jc


class Geometric(jc.families.Family):
    name, is_count = "geometric", True

    def variance(self, mean):
        return mean * (1 + mean)

    def quantile(self, level, mean, sd):
        return jnp.floor(-jnp.log1p(-level) / jnp.log1p(1 / mean))


def recruitment(data):
    return 1 / (10 + data.assigned.sum(axis=1))


def shares(params, power):
    return params.mean**power


def log_ratio(data):
    totals = (data.observed * data.average).sum(axis=0)
    means = totals / data.observed.sum(axis=0)
    return jnp.log(means[0] / means[1]), ((1 + means) / totals).sum()


def haybittle_peto(look, early):
    return jc.monitors.Decision(wins=look.z > jnp.where(look.is_last, 1.96, early))
