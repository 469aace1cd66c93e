"""Measures what rounding does to a model. Conversion, `fit` and the reports all ask here."""
