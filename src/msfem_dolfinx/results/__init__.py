"""What either method hands over: one outcome, and one summary."""
