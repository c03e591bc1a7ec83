"""What the fine spaces miss of the source and the boundary data."""
