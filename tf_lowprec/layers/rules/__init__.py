"""How each kind of layer is rounded. `route.py` decides which of these runs a call."""
