"""What a run records and says of itself."""
