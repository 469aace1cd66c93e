"""What a model's formats are, what they cost, and where they run out."""
