"""The compiled core, whose source is in `native/` at the top of the repository."""
