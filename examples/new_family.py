"""A response family of your own: counts that vary more than a Poisson's."""

import jax
import jax.numpy as jnp

import jaxcara as jc


class NegativeBinomial(jc.families.Family):
    name, is_count = "negative binomial", True

    size: float

    def variance(self, mean):
        return mean + mean**2 / self.size

    def quantile(self, level, mean, sd):
        odds = mean / (mean + self.size)

        def add_next(state):
            count, mass, below = state
            mass = mass * odds * (count + self.size) / (count + 1)
            return count + 1, mass, below + mass

        def is_short(state):
            # Rounding can keep the sum below a level that is very near to one.
            return (state[2] < level) & (state[0] < mean + 100 * sd)

        none = (1 - odds) ** self.size
        return jax.lax.while_loop(is_short, add_next, (jnp.zeros_like(none), none, none))[0]


if __name__ == "__main__":
    relapses = NegativeBinomial(size=2)
    scenario = jc.Scenario({"new": 1.2, "control": 2}, response=relapses, better="lower")
    design = jc.procedures.BiasedCoin(jc.targets.zhang_rosenberger(), burn_in=10)
    patients = jc.sample_size(design, scenario)
    print(jc.simulate(design, scenario, patients=patients, trials=10_000))
