"""Variables that know their format, and what they read as inside a converted layer."""
