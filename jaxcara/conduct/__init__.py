"""One real trial: its next patient, and its analysis."""
