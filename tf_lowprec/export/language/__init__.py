"""Exports of keras-hub's language models, for llama.cpp and for `transformers`."""
