"""The ways in which responses reach a trial. `base.py` explains them."""
