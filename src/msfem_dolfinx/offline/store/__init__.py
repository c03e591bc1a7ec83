"""A stored offline stage: its loads, and its files."""
