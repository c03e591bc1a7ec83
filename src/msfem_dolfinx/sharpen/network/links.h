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

/* Where a voxel's slot stands, in a pass that reads so many planes beyond the voxels. */
INLINE const int32_t *slot_of(const Lattice *lattice, Index voxel, int planes) {
  Index ahead = lattice->places[smaller(voxel + AHEAD, lattice->voxels - 1)];
  __builtin_prefetch(lattice->slot_at + ahead + planes * lattice->strides[0]);
  return lattice->slot_at + lattice->places[voxel];
}
