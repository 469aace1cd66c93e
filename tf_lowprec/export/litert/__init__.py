"""Exports for LiteRT: the stock converter makes the graph, and the trained mantissas go into it."""
