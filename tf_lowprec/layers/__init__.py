"""`QuantizeWrapper`, and the rounding of each kind of layer."""
