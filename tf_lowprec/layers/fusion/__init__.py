"""Has the backend run known layers and computations as single ops, which keep little memory."""
