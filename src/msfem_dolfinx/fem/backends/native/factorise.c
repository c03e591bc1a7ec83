/* Multifrontal Cholesky factorisation, A = U^T U.

   A front's matrix F is the sum of its children's updates, or in a leaf of its cells' matrices.
   With the sum over the front's pivots p < i,

       S[i][j] = F[i][j] - sum U[p][i] U[p][j],    j >= i.

   The row of a pivot is U[i][j] = S[i][j] / sqrt(S[i][i]), with its diagonal entry stored inverted.
   The other rows of S are the front's update. F is never assembled: each tile is gathered from the
   children and goes to the factor or the update in one pass. */
#include <math.h>

#include "fronts.h"

typedef Index Picks __attribute__((vector_size(8 * LANE), aligned(8), may_alias));

/* A child's update as its parent sees it. Slots ascend, so what lands in one vector of the parent
   lies side by side in the child. */
typedef struct {
  const double *zeros;
  const double **rows; /* for each row of the parent, the child's, or zeros */
  Index *starts;       /* for each vector of the parent, the first of the child's columns in it */
  Index *picks;        /* for each column, which one after that start it takes; LANE for none */
} Source;

/* Places a count x count matrix in a front, at the given slots or else in its first rows. */
static void place(Source source, Index size, const double *entries, Index stride,
                  const int32_t *slots, Index count) {
  for (Index i = 0; i < size; i++) {
    source.rows[i] = source.zeros;
    source.picks[i] = LANE;
  }
  for (Index vector = 0; vector < size / LANE; vector++) source.starts[vector] = 0;
  for (Index i = count - 1; i >= 0; i--) source.starts[(size_t)(slots ? slots[i] : i) / LANE] = i;
  for (Index i = 0; i < count; i++) {
    size_t slot = slots ? slots[i] : i;
    source.rows[slot] = entries + i * stride;
    source.picks[slot] = i - source.starts[slot / LANE];
  }
}

static void place_update(Source source, Index size, const Front *child, const double *stack) {
  Index stride = update_stride(child), skipped = child->pivots - update_start(child);
  const double *corner = stack + child->update + skipped * stride + skipped;
  place(source, size, corner, stride, child->slots, child->size - child->pivots);
}

/* What a source adds to one vector of row i of F. */
INLINE Lane gathered(const Source *source, Index i, Index vector) {
  const double *values = source->rows[i] + source->starts[vector];
  const Index *picks = source->picks + vector * LANE;
#ifdef __clang__
  Lane found;
  for (int l = 0; l < LANE; l++) found[l] = picks[l] < LANE ? values[picks[l]] : 0;
  return found;
#else
  return __builtin_shuffle(*(const Lane *)values, (Lane){0}, *(const Picks *)picks);
#endif
}

/* Makes row r of the tile at (i, j) a part of `row` of U, and takes it off the rows below. */
INLINE void pivot(int lanes, Tile tile, int r, double *row, Index i, Index j, bool *failed) {
  double inverse;
  if (j <= i) { /* the tile has the diagonal */
    *(Lane *)(row + j) = tile[r][0];
    *failed |= !(row[i + r] > 0);
    inverse = 1 / sqrt(row[i + r]);
  } else {
    inverse = row[i + r];
  }
  EACH(l, lanes) tile[r][l] *= inverse;
  EACH(l, lanes) ((Lane *)(row + j))[l] = tile[r][l];
  EACH(below, ROWS) {
    if (below > r) EACH(l, lanes) tile[below][l] -= row[i + below] * tile[r][l];
  }
  row[i + r] = inverse;
}

/* Computes the tile of S at row i and column j, and stores each row in U or in the update. */
INLINE void eliminate_tile(int lanes, const Front *front, const Source sources[2], double *upper,
                           double *update, Index i, Index j, bool *failed) {
  Index stride = padded(front->size), start = update_start(front);
  Tile tile;
  EACH(l, lanes) EACH(r, ROWS) {
    Index vector = j / LANE + l;
    tile[r][l] = gathered(sources, i + r, vector) + gathered(sources + 1, i + r, vector);
  }
  const double *end = upper + smaller(i, front->pivots) * stride;
  for (const double *row = upper; row < end; row += stride)
    subtract_outer(ROWS, lanes, tile, row + i, 1, (const Lane *)(row + j));
  EACH(r, ROWS) {
    if (i + r < front->pivots) {
      pivot(lanes, tile, r, upper + (i + r) * stride, i, j, failed);
    } else {
      Lane *row = (Lane *)(update + (i + r - start) * (stride - start) + j - start);
      EACH(l, lanes) row[l] = tile[r][l];
    }
  }
}

/* Down one strip of columns at a time, whose pivot rows then stay in the cache. Only the first
   strip may be narrow. Returns whether all pivots are positive. */
static bool eliminate(const Front *front, const Source sources[2], double *upper, double *update) {
  Index size = padded(front->size), first_width = ((size / LANE - 1) % WIDTH + 1) * LANE;
  bool failed = false;
  for (Index end = first_width; end <= size; end += WIDTH * LANE) {
    for (Index i = 0; i < smaller(end, front->size); i += ROWS) {
      Index j = larger(end - WIDTH * LANE, i / LANE * LANE), lanes = (end - j) / LANE;
      WITH_CONSTANT(lanes, eliminate_tile, front, sources, upper, update, i, j, &failed)
    }
  }
  return !failed;
}

/* The upper half of a leaf's F. */
static void add_cells(const Matrix *matrix, const Front *leaf, double *sum) {
  enum { AHEAD = 8 }; /* cells, by which prefetching leads */
  const Tree *tree = matrix->tree;
  Index n = tree->cell_size, stride = padded(leaf->size);
  memset(sum, 0, leaf->size * stride * sizeof *sum);
  for (Index c = leaf->first_cell; c < leaf->end_cell; c++) {
    const double *entries = cell_entries(matrix, c), scale = cell_scale(matrix, c);
    const int32_t *slots = tree->slots + c * n;
    if (c + AHEAD < tree->cell_count)
      for (Index at = 0; at < matrix->step; at += CACHE_LINE)
        __builtin_prefetch(cell_entries(matrix, c + AHEAD) + at);
    for (Index i = 0; i < n; i++) {
      if (slots[i] < 0) continue;
      for (Index j = i; j < n; j++) {
        if (slots[j] < 0) continue;
        Index row = smaller(slots[i], slots[j]), column = larger(slots[i], slots[j]);
        sum[row * stride + column] += scale * entries[i * n + j];
      }
    }
  }
}

/* The stack of updates, a leaf, a row of zeros that a vector may overrun, and two sources. */
Index factorise_workspace(const Tree *tree) {
  Index leaf = tree->largest_leaf * tree->largest_leaf, zeros = tree->largest + LANE;
  return CACHE_LINE + tree->stack_size + leaf + zeros + 2 * 3 * tree->largest;
}

static Source source_in(double *room, Index size, const double *zeros) {
  return (Source){zeros, (const double **)room, (Index *)room + size, (Index *)room + 2 * size};
}

Index factorise(const Matrix *matrix, double *factor, double *workspace) {
  const Tree *tree = matrix->tree;
  Index largest = tree->largest;
  double *stack = aligned(workspace), *leaf = stack + tree->stack_size;
  double *zeros = leaf + tree->largest_leaf * tree->largest_leaf, *room = zeros + largest + LANE;
  memset(zeros, 0, (largest + LANE) * sizeof *zeros);
  Source sources[2];
  EACH(side, 2) sources[side] = source_in(room + side * 3 * largest, largest, zeros);
  for (const Front *front = tree->fronts; front < tree->fronts + tree->front_count; front++) {
    Index size = padded(front->size);
    if (is_leaf(front)) {
      add_cells(matrix, front, leaf);
      place(sources[0], size, leaf, size, NULL, front->size);
      place(sources[1], size, leaf, size, NULL, 0);
    } else {
      place_update(sources[0], size, tree->fronts + front->left, stack);
      place_update(sources[1], size, tree->fronts + front->right, stack);
    }
    if (!eliminate(front, sources, aligned(factor) + front->offset, stack + front->update))
      return NOT_DEFINITE;
  }
  return DONE;
}
