"""Trains one arm with one seed, an epoch at a time."""
