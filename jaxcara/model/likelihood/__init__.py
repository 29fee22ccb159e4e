"""Response models that are given by a log-likelihood. `interface.py` explains them."""
