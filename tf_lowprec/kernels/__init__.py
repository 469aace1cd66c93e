"""Products of integer mantissas, and the choice between them."""
