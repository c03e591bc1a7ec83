"""The two-point network of a lattice: long-range corrections, and exact balance."""
