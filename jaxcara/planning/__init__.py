"""Power, sample size, the frontier and tuning."""
