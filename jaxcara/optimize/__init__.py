"""Minimize a function of a table whose rows each sum to one. Nothing here knows about trials.

Start at `minimize.py`. A smooth function goes to a `Solver`: `newton.py`, or `first_order.py` for
optax. One with constraints, or with kinks such as a maximum, is solved as a sequence of smooth
ones by `multipliers.py`. `implicit.py` differentiates the answer, and `diagnosis.py` explains a
failure.
"""
