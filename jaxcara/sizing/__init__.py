"""Power, sample size, and the frontier between benefit and efficiency."""
