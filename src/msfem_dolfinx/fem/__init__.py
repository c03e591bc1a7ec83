"""Finite elements on the fine cells of one element or patch."""
