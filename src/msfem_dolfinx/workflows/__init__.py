"""The jobs that users run, from a config to an outcome."""
