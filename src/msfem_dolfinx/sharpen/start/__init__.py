"""The two ways to a pair that can be sharpened: from the elements' fields, or from pieces."""
