"""Formulas: parsed into trees, then evaluated at points or enclosed over boxes."""
