"""The local solver for large problems: reference tensors and C kernels."""
