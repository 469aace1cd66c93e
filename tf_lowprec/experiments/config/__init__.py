"""Experiment configs: their keys, and reading them from TOML without loading TensorFlow."""
