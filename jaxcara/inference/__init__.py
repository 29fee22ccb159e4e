"""What to conclude from the data of a trial."""
