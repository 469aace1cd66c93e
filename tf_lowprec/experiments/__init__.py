"""The code behind the `tf-lowprec` command.

This package is private: the command, its config keys and its output files are the interface,
and any Python name in here may change. `cli`, `config` and `errors` never import TensorFlow
at the top, so that help and config errors come at once.
"""
