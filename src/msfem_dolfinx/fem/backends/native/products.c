/* Products of (dofs, k) columns with a sum of cell matrices, and with each other. */
#include "fronts.h"

/* row += scale times the sum of entries[j] times the columns' row dofs[j]. */
static void add_rows(double *restrict row, double scale, const double *entries, const int32_t *dofs,
                     Index n, const double *columns, Index k) {
  Index m = 0;
  for (; m + 2 * LANE <= k; m += 2 * LANE) {
    Lane sums[2] = {{0}};
    for (Index j = 0; j < n; j++)
      EACH(l, 2) sums[l] += entries[j] * ((const Lane *)(columns + dofs[j] * k + m))[l];
    EACH(l, 2) ((Lane *)(row + m))[l] += scale * sums[l];
  }
  for (Index j = 0; j < n; j++)
    for (Index at = m; at < k; at++) row[at] += scale * entries[j] * columns[dofs[j] * k + at];
}

/* Adds the fixed rows of the matrix times `columns` to `out`; `rows` gives their places there. */
void reactions(const Matrix *matrix, Index k, const double *columns, const Index *rows,
               double *out) {
  const Tree *tree = matrix->tree;
  Index n = tree->cell_size;
  for (Index at = 0; at < tree->bordering_count; at++) {
    Index c = tree->bordering[at];
    const int32_t *dofs = tree->dofmap + c * n, *slots = tree->slots + c * n;
    const double *entries = cell_entries(matrix, c), scale = cell_scale(matrix, c);
    for (Index i = 0; i < n; i++)
      if (slots[i] < 0)
        add_rows(out + rows[dofs[i]] * k, scale, entries + i * n, dofs, n, columns, k);
  }
}

/* Adds the matrix's diagonal to `diagonal`, and the columns' squares weighted by it to `sums`. */
void diagonal_energies(const Matrix *matrix, Index k, const double *restrict columns,
                       double *diagonal, double *restrict sums) {
  const Tree *tree = matrix->tree;
  Index n = tree->cell_size;
  for (Index c = 0; c < tree->cell_count; c++) {
    const double *entries = cell_entries(matrix, c), scale = cell_scale(matrix, c);
    for (Index i = 0; i < n; i++) diagonal[tree->dofmap[c * n + i]] += scale * entries[i * n + i];
  }
  for (Index dof = 0; dof < tree->dof_count; dof++) {
    const double *row = columns + dof * k;
    for (Index m = 0; m < k; m++) sums[m] += diagonal[dof] * row[m] * row[m];
  }
}

enum { BLOCK = 64 }; /* rows, of which a strip stays in the first cache */

/* out[r] += the sum of factors[at][r] rows[at], on some vectors from `column` on. */
INLINE void add_tile(int lanes, double *out, Index stride, double factors[][ROWS],
                     const double **rows, Index count, Index column) {
  Tile tile = {{{0}}};
  for (Index at = 0; at < count; at++)
    subtract_outer(ROWS, lanes, tile, factors[at], 1, (const Lane *)(rows[at] + column));
  EACH(r, ROWS) EACH(l, lanes) ((Lane *)(out + r * stride + column))[l] -= tile[r][l];
}

/* Copies ROWS values, of which only `count` may exist. Returns whether any is not zero. */
INLINE bool read_factors(double *factors, const double *values, Index count) {
  bool any = false;
  EACH(r, ROWS) {
    factors[r] = r < count ? values[r] : 0;
    any |= factors[r] != 0;
  }
  return any;
}

/* out += left[picks]^T right, skipping the zeros of `left`. `out` has room for whole tiles. */
void sparse_products(Index height, Index k, const double *left, Index n, Index m,
                     const double *right, const Index *picks, double *out) {
  double padded_tails[BLOCK][LANE] = {{0}}, factors[BLOCK][ROWS];
  const double *rows[BLOCK], *tails[BLOCK];
  Index whole = m / LANE * LANE, stride = m + 8;
  for (Index start = 0; start < n; start += BLOCK) {
    Index block = smaller(BLOCK, n - start);
    for (Index i = 0; i < block; i++)
      memcpy(padded_tails[i], right + (start + i) * m + whole, (m - whole) * sizeof *right);
    for (Index first = 0; first < k; first += ROWS) {
      Index count = 0;
      for (Index i = 0; i < block; i++) {
        rows[count] = right + (start + i) * m;
        tails[count] = padded_tails[i];
        count += read_factors(factors[count], left + picks[start + i] * k + first, k - first);
      }
      double *target = out + first * stride;
      for (Index j = 0; j < whole && count; j += WIDTH * LANE) {
        Index lanes = smaller((whole - j) / LANE, WIDTH);
        WITH_CONSTANT(lanes, add_tile, target, stride, factors, rows, count, j)
      }
      add_tile(1, target + whole, stride, factors, tails, count, 0);
    }
  }
}
