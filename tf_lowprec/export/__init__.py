"""Trained weights for TF-Serving and for hardware."""
