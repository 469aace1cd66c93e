"""Speed and memory, as ratios to Keras in FP32. Run `python -m benchmarks --help`."""
