"""Continuous covariates in a scenario. `covariates.py` explains how the parts fit together."""
