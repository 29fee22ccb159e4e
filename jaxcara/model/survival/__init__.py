"""Times to an event, which a trial sees only as far as it follows each patient."""
