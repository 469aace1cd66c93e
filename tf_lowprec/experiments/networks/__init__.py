"""The reference networks, as plain float32 Keras models."""
