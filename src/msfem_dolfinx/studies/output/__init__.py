"""A study's folder, table, plots and report."""
