/* U^T y = b and then U x = y, with the factor of factorise.c, a strip of columns at a time.

   A front touches only its own pivots and those of its ancestors. So the unknowns at work are kept
   by their place on the path from the root, which fits the cache where the whole strip does not. */
#include "fronts.h"

/* Prefetching leads by so many entries of the factor, and by so many rows of the columns. */
enum { ENTRIES_AHEAD = 1024, ROWS_AHEAD = 8 };

typedef struct {
  const Tree *tree;
  const Matrix *matrix;
  const double *factor;
  double *columns; /* (dofs, k), from the strip's first column on */
  Index k, count;  /* the strip has `count` of them */
  Lane *path;      /* (places, lanes) */
  Lane *halfway;   /* (unknowns, lanes) y */
  char *loaded;    /* (fronts) whether that is not all zero */
} Strip;

/* The last vector overlaps the one before it, so that it stays within the row. */
INLINE Index column_of(int lanes, const Strip *strip, int l) {
  return l == lanes - 1 ? strip->count - LANE : l * LANE;
}

/* Returns whether any of the values is not zero. */
INLINE bool read_row(int lanes, const Strip *strip, Index dof, Lane *values) {
  const double *row = strip->columns + dof * strip->k;
  if (lanes == 1 && strip->count < LANE)
    for (int m = 0; m < LANE; m++) values[0][m] = m < strip->count ? row[m] : 0;
  else
    EACH(l, lanes) values[l] = *(const Lane *)(row + column_of(lanes, strip, l));
  __typeof__(values[0] != 0) nonzero = values[0] != 0;
  EACH(l, lanes) nonzero |= values[l] != 0;
  Index any = 0;
  for (int m = 0; m < LANE; m++) any |= nonzero[m];
  return any != 0;
}

INLINE void write_row(int lanes, const Strip *strip, Index dof, const Lane *values) {
  double *row = strip->columns + dof * strip->k;
  if (lanes == 1 && strip->count < LANE)
    for (int m = 0; m < strip->count; m++) row[m] = values[0][m];
  else
    EACH(l, lanes) *(Lane *)(row + column_of(lanes, strip, l)) = values[l];
}

INLINE void prefetch_row(int lanes, const Strip *strip, Index unknown) {
  const double *row = strip->columns + strip->tree->dofs[unknown] * strip->k;
  EACH(l, lanes) __builtin_prefetch(row + l * LANE);
  __builtin_prefetch(row + strip->count - 1);
}

/* b -= A x over the fixed values x of the cell at position c. Returns whether it has any. */
INLINE bool move_fixed_values(int lanes, const Strip *strip, const Front *leaf, Index c) {
  Index n = strip->tree->cell_size;
  const int32_t *dofs = strip->tree->dofmap + c * n, *slots = strip->tree->slots + c * n;
  const double *entries = cell_entries(strip->matrix, c), scale = cell_scale(strip->matrix, c);
  bool any = false;
  for (Index j = 0; j < n; j++) {
    Lane values[4];
    if (slots[j] >= 0 || !read_row(lanes, strip, dofs[j], values)) continue;
    any = true;
    EACH(l, lanes) values[l] *= scale;
    for (Index i = 0; i < n; i++) {
      if (slots[i] < 0) continue;
      Lane *loads = strip->path + leaf->places[slots[i]] * lanes;
      EACH(l, lanes) loads[l] -= entries[j * n + i] * values[l];
    }
  }
  return any;
}

/* Adds b at the front's pivots to the path. Returns whether it is not all zero. */
INLINE bool add_loads(int lanes, const Strip *strip, const Front *front) {
  bool any = false;
  for (Index i = 0; i < front->pivots; i++) {
    Index unknown = front->first_pivot + i;
    Lane loads[4];
    prefetch_row(lanes, strip, smaller(unknown + ROWS_AHEAD, strip->tree->unknowns - 1));
    any |= read_row(lanes, strip, strip->tree->dofs[unknown], loads);
    EACH(l, lanes) strip->path[front->places[i] * lanes + l] += loads[l];
  }
  return any;
}

/* b[i] -= the sum of U[p][i] y[p] over the pivots p < i, and for a pivot y[i] = b[i] / U[i][i].
   Leaves the places of the pivots zero, for the next front that has them. */
INLINE void forward(int lanes, const Strip *strip, const Front *front) {
  const double *upper = strip->factor + front->offset;
  Lane *y = strip->halfway + front->first_pivot * lanes, *path = strip->path;
  Index stride = padded(front->size), pivots = front->pivots;
  for (Index i = 0; i < front->size; i += ROWS) {
    Tile tile;
    Lane *b[ROWS];
    EACH(r, ROWS) b[r] = path + front->places[i + r] * lanes;
    EACH(r, ROWS) EACH(l, lanes) tile[r][l] = b[r][l];
    /* By turns, a row's next entries and the rows that follow this front's. */
    Index ahead = i & 4 ? pivots * stride : 3 * CACHE_LINE;
    for (Index p = 0; p < smaller(i, pivots); p++) {
      __builtin_prefetch(upper + p * stride + i + ahead);
      subtract_outer(ROWS, lanes, tile, upper + p * stride + i, 1, y + p * lanes);
    }
    EACH(r, ROWS) {
      if (i + r < pivots) {
        const double *row = upper + (i + r) * stride + i;
        EACH(l, lanes) tile[r][l] *= row[r];
        EACH(l, lanes) y[(i + r) * lanes + l] = tile[r][l];
        EACH(below, ROWS) {
          if (below > r) EACH(l, lanes) tile[below][l] -= row[below] * tile[r][l];
        }
        EACH(l, lanes) tile[r][l] = (Lane){0};
      }
      EACH(l, lanes) b[r][l] = tile[r][l];
    }
  }
}

/* x[p] = (y[p] - the sum of U[p][j] x[j] over j > p) / U[p][p], for `rows` pivots from i on. */
INLINE void backward(int rows, int lanes, const Strip *strip, const Front *front, Index i,
                     bool loaded) {
  Index stride = padded(front->size), first = front->first_pivot + i;
  const double *upper = strip->factor + front->offset + i * stride;
  Tile tile;
  EACH(r, rows) {
    prefetch_row(lanes, strip, larger(first + r - ROWS_AHEAD, 0));
    EACH(l, lanes) tile[r][l] = loaded ? strip->halfway[(first + r) * lanes + l] : (Lane){0};
  }
  for (Index j = front->size - 1; j >= i + rows; j--) {
    const Lane *x = strip->path + front->places[j] * (Index)lanes;
    __builtin_prefetch(upper + rows * j - ENTRIES_AHEAD);
    subtract_outer(rows, lanes, tile, upper + j, stride, x);
  }
  EACH(back, rows) {
    int r = rows - 1 - back;
    Lane *x = strip->path + front->places[i + r] * lanes;
    EACH(l, lanes) tile[r][l] *= upper[r * stride + i + r];
    EACH(l, lanes) x[l] = tile[r][l];
    EACH(above, r) EACH(l, lanes) tile[above][l] -= upper[above * stride + i + r] * tile[r][l];
    write_row(lanes, strip, strip->tree->dofs[first + r], x);
  }
}

INLINE void substitute(int lanes, const Strip *strip) {
  const Tree *tree = strip->tree;
  memset(strip->path, 0, tree->path * lanes * sizeof(Lane));
  for (Index f = 0, next = 0; f < tree->front_count; f++) {
    const Front *front = tree->fronts + f;
    bool loaded = !is_leaf(front) && (strip->loaded[front->left] || strip->loaded[front->right]);
    for (; next < tree->bordering_count && tree->bordering[next] < front->end_cell; next++)
      loaded |= move_fixed_values(lanes, strip, front, tree->bordering[next]);
    loaded |= add_loads(lanes, strip, front);
    strip->loaded[f] = loaded;
    /* A mode's load lies along one face, so most fronts see none of it on the way up. */
    if (loaded) forward(lanes, strip, front);
  }
  for (Index f = tree->front_count - 1; f >= 0; f--) {
    const Front *front = tree->fronts + f;
    for (Index end = front->pivots; end > 0; end -= ROWS) {
      Index rows = smaller(end, ROWS);
      WITH_CONSTANT(rows, backward, lanes, strip, front, end - rows, strip->loaded[f])
    }
  }
}

/* A strip's path, its y, and a byte for each front. */
Index solve_workspace(const Tree *tree) {
  return CACHE_LINE + (tree->path + tree->unknowns) * WIDTH * LANE + tree->front_count / 8 + 1;
}

static bool is_zero(const double *column, Index rows, Index k) {
  for (Index row = 0; row < rows; row++)
    if (column[row * k] != 0) return false;
  return true;
}

/* `columns` has values where fixed and loads elsewhere, and is replaced by the solutions. */
void solve(const Matrix *matrix, const double *factor, Index k, double *columns,
           double *workspace) {
  const Tree *tree = matrix->tree;
  Lane *path = (Lane *)aligned(workspace), *halfway = path + tree->path * WIDTH;
  char *loaded = (char *)(halfway + tree->unknowns * WIDTH);
  Index end = k; /* the last columns are the loads', of which most elements bear none */
  while (end && is_zero(columns + end - 1, tree->dof_count, k)) end--;
  for (Index done = 0; done < end;) {
    Index vectors = padded(end - done) / LANE, strips = (vectors + WIDTH - 1) / WIDTH;
    Index lanes = vectors / strips, count = smaller(lanes * LANE, end - done);
    Strip strip = {tree, matrix, aligned(factor), columns + done, k, count, path, halfway, loaded};
    WITH_CONSTANT(lanes, substitute, &strip)
    done += count;
  }
}
