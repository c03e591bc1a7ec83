"""Multiscale finite elements with guaranteed error bounds."""

__version__ = "0.1.0"
