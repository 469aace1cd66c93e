"""Upgrades what earlier releases have saved, as it is loaded. No other code knows of them."""
