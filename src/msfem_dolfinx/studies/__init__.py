"""Parameter studies: their cases, their schedule and their report."""
