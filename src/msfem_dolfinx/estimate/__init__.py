"""Guaranteed bounds: on the energy error from above and below, and on quantities."""
