"""A user's mesh as the fine grid: its cells in connected groups, which are the coarse elements."""
