"""Data sets, from NumPy archives, image folders and tensorflow-datasets."""
