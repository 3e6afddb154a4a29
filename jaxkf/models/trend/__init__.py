"""What the `switching` and `structural` models share."""
