/* Two-point fluxes between voxels, and the pieces that make their coarse space. */
#include "lanes.h"

typedef struct {
  Index voxels, dim, size;      /* conducting voxels, axes, and places in the padded block */
  const int32_t *places;        /* (voxels) */
  const Index *strides;         /* (dim) */
  const double *transmissibility; /* (dim, size) of the face below each place */
} Grid;

enum { LARGEST_BRICK = 64, OUTSIDE = -1 };

/* Link 2 a is the face below a place along the axis a, and link 2 a + 1 the one above. */
INLINE Index step(const Grid *g, int link) { return (link & 1 ? 1 : -1) * g->strides[link / 2]; }
INLINE Index face(const Grid *g, Index place, int link) {
  return link / 2 * g->size + place + (link & 1) * g->strides[link / 2];
}

/* q = K p for p on the padded block, and this rank's share of p . q. */
Index two_point_product(const Grid *g, const double *p, double *q, double *energy) {
  double sum = 0;
  for (Index v = 0; v < g->voxels; v++) {
    Index at = g->places[v];
    double out = 0;
    for (Index a = 0; a < g->dim; a++) {
      const double *t = g->transmissibility + a * g->size + at;
      Index s = g->strides[a];
      out += t[0] * (p[at] - p[at - s]) + t[s] * (p[at] - p[at + s]);
    }
    q[v] = out, sum += out * p[at];
  }
  *energy = sum;
  return 0;
}

/* r -= alpha q, its sums over the pieces, and r . D^-1 r in place of the scalar alpha. */
Index two_point_residual(Index voxels, const int32_t *pieces, const double *inverse,
                         const double *q, double *r, double *sums, double *scalar) {
  double alpha = *scalar, sum = 0;
  for (Index v = 0; v < voxels; v++) {
    double left = r[v] -= alpha * q[v];
    sums[pieces[v]] += left, sum += left * left * inverse[v];
  }
  *scalar = sum;
  return 0;
}

/* x += alpha p, then p = D^-1 r + the coarse solution + beta p. */
Index two_point_direction(const Grid *g, const int32_t *pieces, const double *inverse,
                          const double *r, const double *coarse, const double *scalars, double *x,
                          double *p) {
  double alpha = scalars[0], beta = scalars[1];
  for (Index v = 0; v < g->voxels; v++) {
    double *own = p + g->places[v];
    x[v] += alpha * *own;
    *own = inverse[v] * r[v] + coarse[pieces[v]] + beta * *own;
  }
  return 0;
}

/* Grow pieces within each brick, from its best conductors down. A voxel joins across a link that
 * has at least `share` of its strongest one's transmissibility. Returns the number of pieces.
 *
 * `bricks` is (count, width) voxels, or OUTSIDE; `voxel_at` is OUTSIDE in voids and in the halo.
 * `order` lists the voxels piece by piece, each after its parent, and `stems` is the link to it. */
Index grow_pieces(const Grid *g, Index count, Index width, const int32_t *bricks,
                  const int32_t *voxel_at, const double *strongest, const double *share,
                  int32_t *pieces, int32_t *order, int32_t *parents, int8_t *stems) {
  enum { WAITING = -2 };
  Index found = 0, done = 0;
  for (const int32_t *brick = bricks; brick < bricks + count * width; brick += width) {
    for (Index i = 0; i < width; i++)
      if (brick[i] != OUTSIDE) pieces[brick[i]] = WAITING;
    for (;; found++) {
      int32_t seed = OUTSIDE;
      for (Index i = 0; i < width; i++) {
        int32_t v = brick[i];
        if (v != OUTSIDE && pieces[v] == WAITING && (seed == OUTSIDE || strongest[v] > strongest[seed]))
          seed = v;
      }
      if (seed == OUTSIDE) break;
      Index next = done;
      pieces[seed] = found, parents[seed] = OUTSIDE, order[done++] = seed;
      for (; next < done; next++) {
        Index place = g->places[order[next]];
        for (int link = 0; link < 2 * g->dim; link++) {
          int32_t v = voxel_at[place + step(g, link)];
          if (v == OUTSIDE || pieces[v] != WAITING) continue;
          if (g->transmissibility[face(g, place, link)] < *share * strongest[v]) continue;
          pieces[v] = found, parents[v] = order[next], stems[v] = link ^ 1, order[done++] = v;
        }
      }
    }
  }
  return found;
}

/* The links from each piece to the others, and to OUTSIDE: their summed transmissibility, and the
 * strongest face as 2 * index + whether it lies above. Returns their number; with `room` 0 it
 * only counts. `labels` is the padded block of global piece numbers. */
Index link_pieces(const Grid *g, const int32_t *order, const int32_t *labels, Index room,
                  int32_t *ends, double *sums, Index *faces) {
  Index count = 0;
  for (Index first = 0, last = 0; first < g->voxels; first = last) {
    int32_t own = labels[g->places[order[first]]], others[6 * LARGEST_BRICK], n = 0;
    for (; last < g->voxels && labels[g->places[order[last]]] == own; last++) {
      Index place = g->places[order[last]];
      for (int link = 0; link < 2 * g->dim; link++) {
        int32_t other = labels[place + step(g, link)], j = 0;
        Index at = face(g, place, link);
        if (other == own || !(g->transmissibility[at] > 0)) continue;
        while (j < n && others[j] != other) j++;
        int is_new = j == n;
        others[j] = other, n += is_new;
        if (!room) continue;
        Index e = count + j;
        ends[2 * e] = own, ends[2 * e + 1] = other, sums[e] += g->transmissibility[at];
        if (is_new || g->transmissibility[at] > g->transmissibility[faces[e] / 2])
          faces[e] = 2 * at + (link & 1);
      }
    }
    count += n;
  }
  return count;
}

/* Replace each node's value by the sum over its subtree. `order` has parents before children. */
Index sum_subtrees(Index count, const int32_t *order, const int32_t *parents, double *values) {
  for (Index i = count; i--;)
    if (parents[order[i]] >= 0) values[parents[order[i]]] += values[order[i]];
  return 0;
}
