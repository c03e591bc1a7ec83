"""The online stage: coarse PETSc problems built from the elements' small matrices alone."""
