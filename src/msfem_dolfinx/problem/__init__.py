"""What is asked, apart from how: loads, boundary conditions and quantities."""
