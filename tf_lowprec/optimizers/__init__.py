"""The lazy update, and SGD and Adam on top of it."""
