"""The offline stage: each element is reduced, once, to a few small dense matrices."""
