"""Adaptivity: one loop, and the strategies that choose its steps."""
