"""From an element's fine fields to a few small matrices."""
