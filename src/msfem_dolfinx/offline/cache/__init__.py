"""Local results by the content of their inputs, in memory and on disk."""
