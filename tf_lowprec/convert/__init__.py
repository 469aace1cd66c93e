"""`quantize_model` and `dequantize_model`."""
