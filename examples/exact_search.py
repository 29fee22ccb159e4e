"""Search a family of designs for 68 patients by exact gradients, and compare it with known ones.

Each design gets the critical value that holds the score test's level at 5% over the whole null.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcara as jc

PATIENTS, TEST = 68, jc.analyses.Score()
SCENARIO = jc.Scenario([[0.893, 0.635]], response="binary")


class Scored(jc.procedures.Adaptive):
    """Each arm gets a score from its own counts, by the same formula, so the arms are alike."""

    weights: jax.Array

    def lean(self, state, data, stratum):
        size = data.observed[0]
        rate = (size * data.average[0] + 0.5) / (size + 1)
        marks = jnp.stack([4 * rate, jnp.log(rate * (1 - rate)), -2 * jnp.log1p(size)])
        progress = size.sum() / PATIENTS
        scores = ((1 - progress) * self.weights[0] + progress * self.weights[1]) @ marks
        return jc.procedures.Choice(jax.nn.softmax(scores), state)


def show(name, design):
    found = jc.calibrate(design, {"s": SCENARIO}, patients=PATIENTS, analysis=TEST)
    numbers = found.critical_value, found.type_one_error, found.power["s"]
    print(f"{name:14}", *(f"{x:9.4f}" for x in (*numbers, PATIENTS * found.mean_response["s"])))
    return found.power["s"]


if __name__ == "__main__":
    print(f"{'':14}", *(f"{word:>9}" for word in ("critical", "level", "power", "successes")))
    show("equal", jc.procedures.PermutedBlock(2))
    start = Scored(np.array([[0.5, 0, 1], [0.5, 0, 1]]), burn_in=2)
    options = {"patients": PATIENTS, "analysis": TEST, "trials": 0, "exact": True}
    for name in "rsihr", "score_neyman", "score_rsihr":
        target = getattr(jc.targets, name)()
        power = show(name, jc.procedures.BiasedCoin(target, jc.rules.Erade(0.5), burn_in=2))
        tuned = jc.tune(start, SCENARIO, power=power, setting="weights", bounds=[-8, 8], **options)
        show("  searched", tuned.design)
