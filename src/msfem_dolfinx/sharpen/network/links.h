/* A voxel's link 2 a is its lower face across the axis a, and link 2 a + 1 the upper one. */
#pragma once
#include "kernels.h"

/* The slot of the voxel on its other side. */
INLINE Index beyond(const Lattice *lattice, Index place, int link) {
  return lattice->slot_at[place + (link & 1 ? 1 : -1) * lattice->strides[link / 2]];
}

/* Its index in an array of faces. */
INLINE Index face_of(const Lattice *lattice, Index place, int link) {
  Index slot = lattice->slot_at[place + (link & 1) * lattice->strides[link / 2]];
  return link / 2 * lattice->slots + slot;
}
