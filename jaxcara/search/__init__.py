"""Searches on the finite trial: calibration, gradients and tuning."""
