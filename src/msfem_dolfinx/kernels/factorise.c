/* Multifrontal Cholesky factorisation. Fronts are row-major, and only their upper half counts.

   No front is ever assembled: each tile is gathered from the two children, loses the products of
   the pivot rows above it, and goes to the factor or to the parent, all in one pass. */
#include <math.h>

#include "fronts.h"

typedef Index Picks __attribute__((vector_size(8 * LANE), aligned(8), may_alias));

/* A child's matrix as its parent sees it. Slots ascend, so what lands in one vector of the parent
   lies side by side in the child. */
typedef struct {
  const double **rows; /* for each row of the parent, the child's, or zeros */
  Index *starts;       /* for each vector of the parent, the first of the child's columns in it */
  Index *picks;        /* for each column, which one after that start it takes; LANE for none */
} Source;

INLINE Lane picked(const double *values, const Index *picks) {
#ifdef __clang__
  Lane found;
  for (int l = 0; l < LANE; l++) found[l] = picks[l] < LANE ? values[picks[l]] : 0;
  return found;
#else
  return __builtin_shuffle(*(const Lane *)values, (Lane){0}, *(const Picks *)picks);
#endif
}

/* Of a count x count matrix, whose rows and columns have the given slots, or else their own. */
static void view(Source *source, Index size, const double *zeros, const double *matrix,
                 Index stride, const int32_t *slots, Index count) {
  for (Index i = 0; i < size; i++) source->rows[i] = zeros, source->picks[i] = LANE;
  for (Index v = 0; v < size / LANE; v++) source->starts[v] = 0;
  for (Index i = count; i--;) source->starts[(size_t)(slots ? slots[i] : i) / LANE] = i;
  for (Index i = 0; i < count; i++) {
    size_t slot = slots ? slots[i] : i;
    source->rows[slot] = matrix + i * stride;
    source->picks[slot] = i - source->starts[slot / LANE];
  }
}

/* The tile at row i and column j. A pivot that is not positive sets `failed`. */
INLINE void eliminate(int lanes, const Front *f, const Source *sources, double *upper,
                      double *update, Index i, Index j, int *failed) {
  Index stride = padded(f->size), first = first_passed(f);
  Lane tile[ROWS][4];
  EACH(l, lanes) EACH(r, ROWS) {
    const Source *a = sources, *b = sources + 1;
    tile[r][l] = picked(a->rows[i + r] + a->starts[j / LANE + l], a->picks + j + l * LANE) +
                 picked(b->rows[i + r] + b->starts[j / LANE + l], b->picks + j + l * LANE);
  }
  for (const double *row = upper, *end = upper + smaller(i, f->pivots) * stride; row < end;
       row += stride)
    subtract_outer(ROWS, lanes, tile, row + i, 1, (const Lane *)(row + j));
  EACH(r, ROWS) {
    if (i + r >= f->pivots) {
      Lane *row = (Lane *)(update + (i + r - first) * (stride - first) + j - first);
      EACH(l, lanes) row[l] = tile[r][l];
      continue;
    }
    double *row = upper + (i + r) * stride, scale = row[i + r];
    if (j <= i) {
      *(Lane *)(row + j) = tile[r][0];
      *failed |= !(row[i + r] > 0);
      scale = 1 / sqrt(row[i + r]);
    }
    EACH(l, lanes) ((Lane *)(row + j))[l] = tile[r][l] *= scale;
    EACH(s, ROWS) if (s > r) EACH(l, lanes) tile[s][l] -= row[i + s] * tile[r][l];
    row[i + r] = scale;
  }
}

static void add_cells(const Tree *tree, const Front *leaf, const Matrices *matrices, double *front) {
  Index n = tree->cell_size, stride = padded(leaf->size);
  memset(front, 0, leaf->size * stride * sizeof *front);
  for (Index c = leaf->first_cell; c < leaf->end_cell; c++) {
    const double *matrix = matrices->entries + tree->cells[c] * matrices->step;
    double scale = matrices->scales[tree->cells[c]];
    const int32_t *slots = tree->slots + c * n;
    if (c + 8 < tree->cell_count)
      for (Index at = 0; at < matrices->step; at += 8)
        __builtin_prefetch(matrices->entries + tree->cells[c + 8] * matrices->step + at);
    for (Index i = 0; i < n; i++) {
      if (slots[i] < 0) continue;
      for (Index j = i; j < n; j++)
        if (slots[j] >= 0)
          front[smaller(slots[i], slots[j]) * stride + larger(slots[i], slots[j])] +=
              scale * matrix[i * n + j];
    }
  }
}

/* In doubles, with spare ones for alignment and for vectors that run over the end. */
Index factor_size(const Tree *tree) { return tree->factor_size + 8; }

Index factorise_workspace(const Tree *tree) {
  return tree->stack_size + tree->largest_leaf * tree->largest_leaf + 7 * tree->largest + 8 + LANE;
}

/* Returns nonzero if a pivot is not positive. The factor's diagonal is stored inverted. */
Index factorise(const Tree *tree, const Matrices *matrices, double *factor, double *workspace) {
  double *stack = aligned(workspace), *leaf = stack + tree->stack_size;
  double *zeros = leaf + tree->largest_leaf * tree->largest_leaf;
  memset(zeros, 0, (tree->largest + LANE) * sizeof *zeros);
  Source sources[2];
  for (Index c = 0, n = tree->largest; c < 2; c++) {
    double *own = zeros + LANE + (1 + 3 * c) * n;
    sources[c] = (Source){(const double **)own, (Index *)(own + n), (Index *)(own + 2 * n)};
  }
  int failed = 0;
  for (const Front *f = tree->fronts; f < tree->fronts + tree->front_count && !failed; f++) {
    Index size = padded(f->size);
    if (f->left < 0) add_cells(tree, f, matrices, leaf);
    for (int c = 0; c < 2; c++) {
      if (f->left < 0) {
        view(sources + c, size, zeros, leaf, size, NULL, c ? 0 : f->size);
        continue;
      }
      const Front *child = tree->fronts + (c ? f->right : f->left);
      Index stride = padded(child->size) - first_passed(child);
      const double *matrix = stack + child->update + child->pivots % LANE * (stride + 1);
      view(sources + c, size, zeros, matrix, stride, child->slots, child->size - child->pivots);
    }
    /* Down one strip of columns at a time, whose pivot rows then stay in the cache. */
    double *upper = aligned(factor) + f->offset, *update = stack + f->update;
    for (Index start = 0, end; start < size; start = end) {
      end = start + ((size - start) / LANE - 1) % WIDTH * LANE + LANE;
      for (Index i = 0; i < smaller(end, f->size); i += ROWS) {
        Index j = larger(start, i / LANE * LANE);
        WITH_CONSTANT((end - j) / LANE, eliminate, f, sources, upper, update, i, j, &failed)
      }
    }
  }
  return failed;
}
