"""The three products of a Dense, einsum or convolution layer, written once for both backends."""
