"""What every package needs: errors, MPI, memory, progress and compiled code."""
