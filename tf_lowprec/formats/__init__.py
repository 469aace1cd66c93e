"""Number formats, rounding and `Precision`."""
