"""Two binary endpoints, efficacy and toxicity, as one response with four outcomes."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcara as jc


class EfficacyToxicity(jc.likelihoods.Likelihood):
    name = "efficacy-toxicity"
    categories = ("neither", "efficacy", "toxicity", "both")

    def parameters(self, trial):
        association = jc.likelihoods.Parameter(0.0, role="nuisance")
        zeros = np.zeros(trial.arms)
        return {"efficacy": zeros, "toxicity": zeros, "association": association}

    def log_likelihood(self, theta, y, x):
        efficacy, toxicity = theta["efficacy"][x.arm], theta["toxicity"][x.arm]
        both = efficacy + toxicity + theta["association"]
        return jax.nn.log_softmax(jnp.array([0, efficacy, toxicity, both]))[y]

    def utility(self, y):
        return jnp.array([0.4, 1.0, 0.0, 0.6])[y]
