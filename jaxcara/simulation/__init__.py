"""Many simulated trials, and their summaries."""
