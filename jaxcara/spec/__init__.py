"""A trial's set-up: its design, truth, tests and stopping rule, checked against each other."""
