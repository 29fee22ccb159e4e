"""Estimates, intervals and p-values that allow for adaptation and for early stopping."""
