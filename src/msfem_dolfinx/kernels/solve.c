/* Forward and backward substitution with the factor of factorise.c, a strip of columns at a time.

   A front touches only its own pivots and those of its ancestors. So the unknowns at work are kept
   by their place on the path from the root, which fits the cache where the whole strip does not. */
#include "fronts.h"

enum { AHEAD = 1024 }; /* entries of the factor, by which prefetching leads */

typedef struct {
  const Tree *tree;
  const Matrices *matrices;
  const double *factor;
  double *columns; /* (dofs, k), from the strip's first column on */
  Index k, count;  /* the strip has `count` of them */
  Lane *path;      /* (places, lanes) */
  Lane *halfway;   /* (unknowns, lanes) after the forward substitution */
  char *loaded;    /* (fronts) whether that is not all zero */
} Strip;

/* The last vector overlaps the one before it, so that it stays within the row. */
INLINE Index column_of(int lanes, const Strip *s, int l) {
  return l == lanes - 1 ? s->count - LANE : l * LANE;
}

/* Returns whether any of the values is not zero. */
INLINE int read_row(int lanes, const Strip *s, Index dof, Lane *to) {
  const double *row = s->columns + dof * s->k;
  if (lanes == 1 && s->count < LANE)
    for (int m = 0; m < LANE; m++) to[0][m] = m < s->count ? row[m] : 0;
  else
    EACH(l, lanes) to[l] = *(const Lane *)(row + column_of(lanes, s, l));
  __typeof__(to[0] != 0) any = to[0] != 0;
  EACH(l, lanes) any |= to[l] != 0;
  Index found = 0;
  for (int m = 0; m < LANE; m++) found |= any[m];
  return found != 0;
}

INLINE void write_row(int lanes, const Strip *s, Index dof, const Lane *from) {
  double *row = s->columns + dof * s->k;
  if (lanes == 1 && s->count < LANE)
    for (int m = 0; m < s->count; m++) row[m] = from[0][m];
  else
    EACH(l, lanes) *(Lane *)(row + column_of(lanes, s, l)) = from[l];
}

INLINE void prefetch_row(int lanes, const Strip *s, Index unknown) {
  const double *row = s->columns + s->tree->dofs[unknown] * s->k;
  EACH(l, lanes) __builtin_prefetch(row + l * LANE);
  __builtin_prefetch(row + s->count - 1);
}

/* The loads that the fixed values of the cell at position c of a leaf exert, if any. */
INLINE int move_fixed_values(int lanes, const Strip *s, const Front *leaf, Index c) {
  Index n = s->tree->cell_size, any = 0;
  const int32_t *dofs = s->tree->dofmap + c * n, *slots = s->tree->slots + c * n;
  const double *matrix = s->matrices->entries + s->tree->cells[c] * s->matrices->step;
  Lane values[4];
  for (Index j = 0; j < n; j++) {
    if (slots[j] >= 0 || !read_row(lanes, s, dofs[j], values)) continue;
    any = 1;
    EACH(l, lanes) values[l] *= s->matrices->scales[s->tree->cells[c]];
    for (Index i = 0; i < n; i++)
      if (slots[i] >= 0)
        EACH(l, lanes) s->path[leaf->places[slots[i]] * lanes + l] -= matrix[j * n + i] * values[l];
  }
  return any;
}

/* Leaves the places of the pivots zero, for the next front that has them. */
INLINE void forward(int lanes, const Strip *s, const Front *f) {
  const double *upper = s->factor + f->offset;
  Lane *solved = s->halfway + f->first_pivot * lanes, *path = s->path, tile[ROWS][4];
  Index stride = padded(f->size), pivots = f->pivots;
  for (Index i = 0; i < f->size; i += ROWS) {
    Lane *rows[ROWS];
    EACH(r, ROWS) rows[r] = path + f->places[i + r] * lanes;
    EACH(r, ROWS) EACH(l, lanes) tile[r][l] = rows[r][l];
    for (Index p = 0; p < smaller(i, pivots); p++) {
      /* This row's next entries, or the rows that follow this front's. */
      __builtin_prefetch(upper + p * stride + i + (i & 4 ? pivots * stride : 24));
      subtract_outer(ROWS, lanes, tile, upper + p * stride + i, 1, solved + p * lanes);
    }
    EACH(r, ROWS) {
      if (i + r < pivots) {
        const double *row = upper + (i + r) * stride + i;
        EACH(l, lanes) solved[(i + r) * lanes + l] = tile[r][l] *= row[r];
        EACH(t, ROWS) if (t > r) EACH(l, lanes) tile[t][l] -= row[t] * tile[r][l];
        EACH(l, lanes) tile[r][l] = (Lane){0};
      }
      EACH(l, lanes) rows[r][l] = tile[r][l];
    }
  }
}

/* For `count` pivots from the i-th on, with all later unknowns of the front known. */
INLINE void backward(int count, int lanes, const Strip *s, const Front *f, Index i, int loaded) {
  Index stride = padded(f->size), first = f->first_pivot + i;
  const double *upper = s->factor + f->offset + i * stride;
  Lane tile[ROWS][4];
  EACH(r, count) {
    prefetch_row(lanes, s, larger(first + r - 8, 0));
    EACH(l, lanes) tile[r][l] = loaded ? s->halfway[(first + r) * lanes + l] : (Lane){0};
  }
  for (Index j = f->size - 1; j >= i + count; j--) {
    __builtin_prefetch(upper + count * j - AHEAD);
    subtract_outer(count, lanes, tile, upper + j, stride, s->path + f->places[j] * (Index)lanes);
  }
  EACH(back, count) {
    int r = count - 1 - back;
    Lane *row = s->path + f->places[i + r] * lanes;
    EACH(l, lanes) row[l] = tile[r][l] *= upper[r * stride + i + r];
    EACH(t, r) EACH(l, lanes) tile[t][l] -= upper[t * stride + i + r] * tile[r][l];
    write_row(lanes, s, s->tree->dofs[first + r], row);
  }
}

INLINE void substitute(int lanes, const Strip *s) {
  const Tree *tree = s->tree;
  memset(s->path, 0, tree->path * lanes * sizeof(Lane));
  for (Index at = 0, next = 0; at < tree->front_count; at++) {
    const Front *f = tree->fronts + at;
    int loaded = f->left >= 0 && (s->loaded[f->left] || s->loaded[f->right]);
    for (; next < tree->bordering_count && tree->bordering[next] < f->end_cell; next++)
      loaded |= move_fixed_values(lanes, s, f, tree->bordering[next]);
    for (Index i = 0; i < f->pivots; i++) {
      Lane loads[4];
      prefetch_row(lanes, s, smaller(f->first_pivot + i + 8, tree->unknowns - 1));
      loaded |= read_row(lanes, s, tree->dofs[f->first_pivot + i], loads);
      EACH(l, lanes) s->path[f->places[i] * lanes + l] += loads[l];
    }
    /* A mode's load lies along one face, so most fronts see none of it on the way up. */
    if ((s->loaded[at] = loaded)) forward(lanes, s, f);
  }
  for (Index at = tree->front_count; at--;) {
    const Front *f = tree->fronts + at;
    for (Index end = f->pivots; end > 0; end -= ROWS)
      WITH_CONSTANT(smaller(end, ROWS), backward, lanes, s, f, larger(end - ROWS, 0), s->loaded[at])
  }
}

Index solve_workspace(const Tree *tree) {
  return (tree->path + tree->unknowns) * WIDTH * LANE + tree->front_count / 8 + 9;
}

/* `columns` is dofs x k: values where fixed and loads elsewhere, replaced by the solutions. */
Index solve(const Tree *tree, const Matrices *matrices, const double *factor, double *columns,
            Index k, double *workspace) {
  Lane *path = (Lane *)aligned(workspace), *halfway = path + tree->path * WIDTH;
  char *loaded = (char *)(halfway + tree->unknowns * WIDTH);
  for (Index left = k; left > 0;) {
    Index vectors = padded(left) / LANE, strips = (vectors + WIDTH - 1) / WIDTH;
    Index lanes = vectors / strips, count = smaller(lanes * LANE, left);
    double *first = columns + k - left;
    Strip strip = {tree, matrices, aligned(factor), first, k, count, path, halfway, loaded};
    WITH_CONSTANT(lanes, substitute, &strip)
    left -= count;
  }
  return 0;
}
