/* The pieces that make the network's coarse space, and the trees within them. */
#include "links.h"

enum { OUTSIDE = -1, WAITING = -2 };
/* Voxels along a brick. With more, the sweeps between the coarse solves need more iterations. */
enum { BRICK = 4, IN_BRICK = BRICK * BRICK * BRICK };
enum { MOST_NEIGHBOURS = 6 * IN_BRICK }; /* of a piece: one for each face in its brick */

/* Lists the conducting voxels of a brick, and returns their number. `counts` are the block's. */
static int list_brick(const Lattice *lattice, const int32_t *voxel_in, const Index counts[3],
                      const Index strides[3], const Index first[3], int32_t *voxels) {
  int listed = 0;
  for (Index i = first[0]; i < smaller(first[0] + BRICK, counts[0]); i++)
    for (Index j = first[1]; j < smaller(first[1] + BRICK, counts[1]); j++)
      for (Index k = first[2]; k < smaller(first[2] + BRICK, counts[2]); k++) {
        Index place = (i + 1) * strides[0] + (j + 1) * strides[1] + (k + 1) * strides[2];
        voxels[listed] = voxel_in[lattice->slot_at[place]];
        listed += voxels[listed] != OUTSIDE;
      }
  return listed;
}

/* The best conductor of a brick that is in no piece yet, or OUTSIDE. */
static int32_t next_seed(const int32_t *brick, int count, const int32_t *pieces,
                         const double *strongest) {
  int32_t seed = OUTSIDE;
  for (const int32_t *voxel = brick; voxel < brick + count; voxel++)
    if (pieces[*voxel] == WAITING && (seed == OUTSIDE || strongest[*voxel] > strongest[seed]))
      seed = *voxel;
  return seed;
}

/* Grows pieces within each brick, from its best conductors down. A voxel joins across a link that
   has at least `share` of its strongest one's transmissibility. Returns the number of pieces.

   `voxel_in` is OUTSIDE in voids and in the halo. `order` lists the voxels piece by piece, each
   after its parent, and `stems` is the link to that. */
Index grow_pieces(const Grid *grid, const int32_t *voxel_in, const double *strongest, double share,
                  int32_t *pieces, int32_t *order, int32_t *parents, int8_t *stems) {
  const Lattice lattice = *grid->lattice;
  Index counts[3] = {1, 1, 1}, strides[3] = {0}, bricks[3], piece = 0, listed = 0, visited = 0;
  for (Index axis = 0; axis < lattice.dim; axis++) {
    strides[axis] = lattice.strides[axis];
    counts[axis] = (axis ? strides[axis - 1] : lattice.size) / strides[axis] - 2;
  }
  for (int axis = 0; axis < 3; axis++) bricks[axis] = (counts[axis] + BRICK - 1) / BRICK;
  for (Index at = 0; at < bricks[0] * bricks[1] * bricks[2]; at++) {
    Index first[3] = {at / bricks[2] / bricks[1] * BRICK, at / bricks[2] % bricks[1] * BRICK,
                      at % bricks[2] * BRICK};
    int32_t brick[IN_BRICK], seed;
    int count = list_brick(&lattice, voxel_in, counts, strides, first, brick);
    for (int i = 0; i < count; i++) pieces[brick[i]] = WAITING;
    for (Index end = listed + count; listed < end; piece++) {
      pieces[seed = next_seed(brick, count, pieces, strongest)] = piece;
      parents[seed] = OUTSIDE;
      order[listed++] = seed;
      for (; visited < listed && listed < end; visited++) {
        Index place = lattice.places[order[visited]];
        for (int link = 0; link < 2 * lattice.dim; link++) {
          int32_t voxel = voxel_in[beyond(&lattice, place, link)];
          if (voxel == OUTSIDE || pieces[voxel] != WAITING) continue;
          if (grid->transmissibility[face_of(&lattice, place, link)] < share * strongest[voxel])
            continue;
          pieces[voxel] = piece;
          parents[voxel] = order[visited];
          stems[voxel] = link ^ 1;
          order[listed++] = voxel;
        }
      }
      visited = listed;
    }
  }
  return piece;
}

/* The links from each piece to the others, and to OUTSIDE: their summed transmissibility, and the
   strongest face as 2 * index + whether it lies above. Returns their number, but writes only those
   that there is room for. `labels` has the global number of each slot's piece. */
Index link_pieces(const Grid *grid, const int32_t *order, const int32_t *labels, Index room,
                  int32_t *ends, double *sums, Index *faces) {
  const Lattice lattice = *grid->lattice;
  const double *transmissibility = grid->transmissibility;
  int32_t neighbours[MOST_NEIGHBOURS], own = OUTSIDE;
  Index count = 0, first = 0; /* links so far, and the first of this piece */
  for (Index at = 0; at < grid->voxels; at++) {
    Index place = lattice.places[order[at]];
    if (labels[lattice.slot_at[place]] != own) first = count;
    own = labels[lattice.slot_at[place]];
    for (int link = 0; link < 2 * lattice.dim; link++) {
      int32_t other = labels[beyond(&lattice, place, link)];
      Index face = face_of(&lattice, place, link), found = first;
      if (other == own || !(transmissibility[face] > 0)) continue;
      while (found < count && neighbours[found - first] != other) found++;
      if (found - first == MOST_NEIGHBOURS) return OUT_OF_RANGE;
      neighbours[found - first] = other;
      bool is_new = found == count;
      count += is_new;
      if (found >= room) continue;
      ends[2 * found] = own;
      ends[2 * found + 1] = other;
      sums[found] += transmissibility[face];
      if (is_new || transmissibility[face] > transmissibility[faces[found] / 2])
        faces[found] = 2 * face + (link & 1);
    }
  }
  return count;
}

/* Sends each voxel's excess outflow to the seed of its piece, by adding to the fluxes through the
   stems. Returns the energy of what it adds. */
double carry_to_seeds(const Grid *grid, const int32_t *order, const int32_t *parents,
                      const int8_t *stems, double *excess, double *fluxes) {
  double energy = 0;
  for (Index at = grid->voxels - 1; at >= 0; at--) {
    Index voxel = order[at];
    if (parents[voxel] == OUTSIDE) continue;
    Index face = face_of(grid->lattice, grid->lattice->places[voxel], stems[voxel]);
    excess[parents[voxel]] += excess[voxel];
    fluxes[face] += (1 - 2 * (stems[voxel] & 1)) * excess[voxel];
    energy += excess[voxel] / grid->transmissibility[face] * excess[voxel];
  }
  return energy;
}
