/* Two-point fluxes between voxels, and the pieces that make their coarse space. */
#include "kernels.h"

enum { OUTSIDE = -1, WAITING = -2 };
enum { MOST_NEIGHBOURS = 6 * 64 }; /* of a piece: one for each face in a brick of 4^3 voxels */

/* Link 2 a is the face below a place along the axis a, and link 2 a + 1 the one above. */
INLINE Index beyond(const Grid *grid, Index place, int link) {
  return place + (link & 1 ? 1 : -1) * grid->strides[link / 2];
}
INLINE Index face_of(const Grid *grid, Index place, int link) {
  return link / 2 * grid->size + place + (link & 1) * grid->strides[link / 2];
}

/* q = K p, the sum of T (p - p beyond) over a voxel's links. Returns this rank's share of p . q. */
double two_point_product(const Grid *grid, const double *p, double *q) {
  double energy = 0;
  for (Index voxel = 0; voxel < grid->voxels; voxel++) {
    Index at = grid->places[voxel];
    double outflow = 0;
    for (Index axis = 0; axis < grid->dim; axis++) {
      const double *faces = grid->transmissibility + axis * grid->size + at;
      Index step = grid->strides[axis];
      outflow += faces[0] * (p[at] - p[at - step]) + faces[step] * (p[at] - p[at + step]);
    }
    q[voxel] = outflow;
    energy += outflow * p[at];
  }
  for (Index link = 0; link < grid->contacts; link++) {
    Index voxel = grid->contact_ends[2 * link], other = grid->contact_ends[2 * link + 1];
    double own = p[grid->places[voxel]];
    double outflow = grid->contact_transmissibility[link] * (own - p[other]);
    q[voxel] += outflow;
    energy += outflow * own;
  }
  return energy;
}

/* r -= alpha q, and adds its sums over the `count` pieces. Returns r . D^-1 r. */
double two_point_residual(Index n, const int32_t *pieces, const double *inverse, double alpha,
                          const double *q, double *r, Index count, double *sums) {
  double square = 0;
  for (Index voxel = 0; voxel < n; voxel++) {
    double residual = r[voxel] - alpha * q[voxel];
    r[voxel] = residual;
    sums[pieces[voxel]] += residual;
    square += residual * residual * inverse[voxel];
  }
  return square;
}

/* x += alpha p, then p = D^-1 r + the coarse solution + beta p. */
void two_point_direction(const Grid *grid, const int32_t *pieces, const double *inverse,
                         const double *r, Index count, const double *coarse, double alpha,
                         double beta, double *x, double *p) {
  for (Index voxel = 0; voxel < grid->voxels; voxel++) {
    double *own = p + grid->places[voxel];
    x[voxel] += alpha * *own;
    *own = inverse[voxel] * r[voxel] + coarse[pieces[voxel]] + beta * *own;
  }
}

/* The best conductor of a brick that is in no piece yet, or OUTSIDE. */
static int32_t next_seed(const int32_t *brick, Index width, const int32_t *pieces,
                         const double *strongest) {
  int32_t seed = OUTSIDE;
  for (const int32_t *voxel = brick; voxel < brick + width; voxel++) {
    if (*voxel == OUTSIDE || pieces[*voxel] != WAITING) continue;
    if (seed == OUTSIDE || strongest[*voxel] > strongest[seed]) seed = *voxel;
  }
  return seed;
}

/* Grows pieces within each brick, from its best conductors down. A voxel joins across a link that
   has at least `share` of its strongest one's transmissibility. Returns the number of pieces.

   `bricks` has voxels, or OUTSIDE; `voxel_at` is OUTSIDE in voids and in the halo. `order` lists
   the voxels piece by piece, each after its parent, and `stems` is the link to that. */
Index grow_pieces(const Grid *grid, Index count, Index width, const int32_t *bricks,
                  const int32_t *voxel_at, const double *strongest, double share, int32_t *pieces,
                  int32_t *order, int32_t *parents, int8_t *stems) {
  Index piece = 0, listed = 0, visited = 0;
  for (const int32_t *brick = bricks; brick < bricks + count * width; brick += width) {
    for (Index i = 0; i < width; i++)
      if (brick[i] != OUTSIDE) pieces[brick[i]] = WAITING;
    for (int32_t seed; (seed = next_seed(brick, width, pieces, strongest)) != OUTSIDE; piece++) {
      pieces[seed] = piece;
      parents[seed] = OUTSIDE;
      order[listed++] = seed;
      for (; visited < listed; visited++) {
        Index place = grid->places[order[visited]];
        for (int link = 0; link < 2 * grid->dim; link++) {
          int32_t voxel = voxel_at[beyond(grid, place, link)];
          if (voxel == OUTSIDE || pieces[voxel] != WAITING) continue;
          if (grid->transmissibility[face_of(grid, place, link)] < share * strongest[voxel])
            continue;
          pieces[voxel] = piece;
          parents[voxel] = order[visited];
          stems[voxel] = link ^ 1;
          order[listed++] = voxel;
        }
      }
    }
  }
  return piece;
}

/* The links from each piece to the others, and to OUTSIDE: their summed transmissibility, and the
   strongest face as 2 * index + whether it lies above. Returns their number, but writes only those
   that there is room for. `labels` is the padded block of global piece numbers. */
Index link_pieces(const Grid *grid, const int32_t *order, const int32_t *labels, Index room,
                  int32_t *ends, double *sums, Index *faces) {
  const double *transmissibility = grid->transmissibility;
  int32_t neighbours[MOST_NEIGHBOURS], own = OUTSIDE;
  Index count = 0, first = 0; /* links so far, and the first of this piece */
  for (Index at = 0; at < grid->voxels; at++) {
    Index place = grid->places[order[at]];
    if (labels[place] != own) first = count;
    own = labels[place];
    for (int link = 0; link < 2 * grid->dim; link++) {
      int32_t other = labels[beyond(grid, place, link)];
      Index face = face_of(grid, place, link), found = first;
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

/* Replaces each node's value by the sum over its subtree. `order` has parents before children. */
void sum_subtrees(Index n, const int32_t *order, const int32_t *parents, double *values) {
  for (Index i = n - 1; i >= 0; i--)
    if (parents[order[i]] >= 0) values[parents[order[i]]] += values[order[i]];
}
