"""Large-sample results."""
