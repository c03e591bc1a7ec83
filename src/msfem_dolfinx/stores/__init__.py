"""A stored offline stage: its files, and the answers to queries."""
