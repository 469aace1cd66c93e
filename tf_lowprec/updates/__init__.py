"""The lazy update of one variable, for the optimizers and for a weight that is written to."""
