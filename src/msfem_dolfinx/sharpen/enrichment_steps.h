/* The kernels of enrichment.c, for unknowns of the type Real. */
#define WIDE (int)(VECTOR_BYTES / sizeof(Real))
#define Vector NAMED(Vector)
#define Four NAMED(Four)
typedef Real Vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(Real)), may_alias));
typedef Real Four __attribute__((vector_size(4 * sizeof(Real)), aligned(sizeof(Real)), may_alias));

INLINE Real NAMED(lane_sum)(Vector vector) {
  Four sum = {0};
  for (int at = 0; at < WIDE; at += 4) sum += *(Four *)((Real *)&vector + at);
  return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

/* Up to `PANEL` vectors of the product below. Several chains hide the latency of a narrow one. */
INLINE void NAMED(panel)(int vectors, Real *y, const Real *x, const int32_t *rows, int count,
                         const Real *tables, Index stride, const double *weights,
                         Index components) {
  int chains = vectors <= 2 ? 4 : vectors <= 5 ? 2 : 1;
  for (Index c = 0; c < components; c++) {
    const Real *table = tables + c * stride * stride;
    Vector sums[4][PANEL] = {{{0}}};
    int j = 0;
    for (; j + chains <= count; j += chains)
#pragma GCC unroll 4
      for (int chain = 0; chain < chains; chain++)
#pragma GCC unroll 16
        for (int v = 0; v < vectors; v++)
          sums[chain][v] += x[j + chain] * ((const Vector *)(table + rows[j + chain] * stride))[v];
    for (; j < count; j++)
#pragma GCC unroll 16
      for (int v = 0; v < vectors; v++)
        sums[0][v] += x[j] * ((const Vector *)(table + rows[j] * stride))[v];
#pragma GCC unroll 16
    for (int v = 0; v < vectors; v++) {
      for (int chain = 1; chain < chains; chain++) sums[0][v] += sums[chain][v];
      ((Vector *)y)[v] = (Real)weights[c] * sums[0][v] + (c ? ((Vector *)y)[v] : (Vector){0});
    }
  }
}

/* y = the sum over c and j of weights[c] x[j] tables[c][rows[j]], in whole vectors. */
static void NAMED(product)(Real *y, int width, const Real *x, const int32_t *rows, int count,
                           const Real *tables, Index stride, const double *weights,
                           Index components) {
  for (int at = 0; at < width; at += PANEL * WIDE) {
#define CASE(n) \
  case n: NAMED(panel)(n, y + at, x, rows, count, tables + at, stride, weights, components); break
    switch (smaller((width - at + WIDE - 1) / WIDE, PANEL)) {
      CASE(1); CASE(2); CASE(3); CASE(4); CASE(5); CASE(6); CASE(7);
    }
#undef CASE
  }
}

/* y = a voxel's matrix times x. Its contact functions lie far apart in the tables, so their
   entries of y come from their rows, which the tables' symmetry allows. */
INLINE void NAMED(voxel_product)(Walk *walk, Voxel voxel, Real *y, const Real *x,
                                 const Real *tables, const double *weights) {
  Index stride = walk->space->width, components = walk->space->components;
  NAMED(product)(y, voxel.width, x, voxel.rows, voxel.count, tables, stride, weights, components);
  if (voxel.count == voxel.regular) return;
  Real *dense = (Real *)aligned(walk->dense);
  for (int j = 0; j < voxel.regular; j++) dense[voxel.rows[j]] = x[j];
  for (int i = voxel.regular; i < voxel.count; i++) y[voxel.rows[i]] = 0;
  for (Index c = 0; c < components; c++) {
    for (int i = voxel.regular; i < voxel.count; i++) {
      const Real *row = tables + (c * stride + voxel.rows[i]) * stride;
      Real sum = 0;
      for (int j = voxel.regular; j < voxel.count; j++) sum += row[voxel.rows[j]] * x[j];
      Vector part = {0};
      for (int at = 0; at < voxel.width; at += WIDE)
        part += *(const Vector *)(row + at) * *(Vector *)(dense + at);
      y[voxel.rows[i]] += (Real)weights[c] * (sum + NAMED(lane_sum)(part));
    }
  }
  memset(dense, 0, voxel.width * sizeof *dense);
}

/* Adds a voxel's y to q, and returns x . y. Four at a time, with their addresses known first. */
INLINE Real NAMED(scatter)(Voxel voxel, const Real *restrict x, const Real *restrict y, Real *q) {
  Real parts[4] = {0};
  int j = 0;
  for (; j + 4 <= voxel.count; j += 4) {
    Real *targets[4], values[4];
    for (int k = 0; k < 4; k++) targets[k] = q + voxel.dofs[j + k];
    for (int k = 0; k < 4; k++) values[k] = y[voxel.rows[j + k]];
    for (int k = 0; k < 4; k++) parts[k] += values[k] * x[j + k];
    for (int k = 0; k < 4; k++) *targets[k] += values[k];
  }
  for (; j < voxel.count; j++) {
    q[voxel.dofs[j]] += y[voxel.rows[j]];
    parts[0] += y[voxel.rows[j]] * x[j];
  }
  return (parts[0] + parts[1]) + (parts[2] + parts[3]);
}

/* q += K p over this rank's voxels, and energy += their share of p . K p. */
Index NAMED(apply_energy)(const Space *space, const Real *tables, const Real *p, Real *q,
                          double *energy) {
  Walk walk;
  Index status = start(&walk, space, 0, space->voxels, 0);
  if (status != DONE) return status;
  Real *restrict x = (Real *)walk.x, *y = (Real *)aligned(walk.y);
  for (Index v = 0; v < space->voxels; v++) {
    Voxel voxel = visit(&walk, v);
    for (int j = 0; j < voxel.count; j++) x[j] = p[voxel.dofs[j]];
    NAMED(voxel_product)(&walk, voxel, y, x, tables, space->weights + v * space->components);
    *energy += NAMED(scatter)(voxel, x, y, q);
  }
  return finish(&walk, DONE);
}

/* load += each voxel's values times a (terms, width) table. */
Index NAMED(add_load)(const Space *space, Index first, Index end, Index terms, const double *values,
                      const double *table, Real *load) {
  Walk walk;
  Index status = start(&walk, space, first, end, terms);
  if (status != DONE) return status;
  double *x = walk.x, *y = aligned(walk.y), one = 1;
  for (Index v = first; v < end; v++) {
    Voxel voxel = visit(&walk, v);
    int nonzeros = 0;
    for (int term = 0; term < terms; term++) {
      double value = values[(v - first) * terms + term];
      x[nonzeros] = value;
      walk.x_rows[nonzeros] = term;
      nonzeros += value != 0;
    }
    product_float64(y, voxel.width, x, walk.x_rows, nonzeros, table, space->width, &one, 1);
    for (int j = 0; j < voxel.regular; j++) load[voxel.dofs[j]] += y[voxel.rows[j]];
    for (int j = voxel.regular; j < voxel.count; j++) {
      double sum = 0;
      for (int i = 0; i < nonzeros; i++)
        sum += x[i] * table[walk.x_rows[i] * space->width + voxel.rows[j]];
      load[voxel.dofs[j]] += sum;
    }
  }
  return finish(&walk, DONE);
}

/* values = each voxel's unknowns times a (width, terms) table, whose rows are padded to eights. */
Index NAMED(project)(const Space *space, Index first, Index end, Index terms, const double *table,
                     const Real *unknowns, double *values) {
  Walk walk;
  Index status = start(&walk, space, first, end, terms), stride = (terms + 7) / 8 * 8;
  if (status != DONE) return status;
  double *restrict x = walk.x, *y = aligned(walk.y), one = 1;
  for (Index v = first; v < end; v++) {
    Voxel voxel = visit(&walk, v);
    for (int j = 0; j < voxel.count; j++) x[j] = unknowns[voxel.dofs[j]];
    product_float64(y, terms, x, voxel.rows, voxel.count, table, stride, &one, 1);
    memcpy(values + (v - first) * terms, y, terms * sizeof *y);
  }
  return finish(&walk, DONE);
}

/* Adds the lower half of the products x_a . K x_b of k vectors, in double precision. `sizes` get
   the sum over c of |weights[c]| (|x_a| . roots[c])^2, which bounds |x_a| . |K| |x_a|. */
Index NAMED(energy_products)(const Space *space, Index first, Index end, Index k,
                             const double *tables, const double *roots, const Real *unknowns,
                             double *products, double *sizes) {
  Walk walk;
  Index status = start(&walk, space, first, end, 0), width = space->width;
  if (status != DONE) return status;
  double *restrict x = walk.x, *y = aligned(walk.y);
  for (Index v = first; v < end; v++) {
    Voxel voxel = visit(&walk, v);
    const double *weights = space->weights + v * space->components;
    for (Index a = 0; a < k; a++) {
      for (int j = 0; j < voxel.count; j++) x[j] = unknowns[a * space->size + voxel.dofs[j]];
      voxel_product_float64(&walk, voxel, y, x, tables, weights);
      for (Index b = 0; b <= a; b++) {
        double sum = 0;
        for (int j = 0; j < voxel.count; j++)
          sum += y[voxel.rows[j]] * unknowns[b * space->size + voxel.dofs[j]];
        products[a * k + b] += sum;
      }
      for (Index c = 0; c < space->components; c++) {
        double sum = 0;
        for (int j = 0; j < voxel.count; j++) sum += fabs(x[j]) * roots[c * width + voxel.rows[j]];
        sizes[a] += fabs(weights[c]) * sum * sum;
      }
    }
  }
  return finish(&walk, DONE);
}

/* One table's share of `add_blocks`. A voxel lists its plain unknowns first, and then those of each
   block together. */
INLINE void NAMED(add_table)(uint32_t block, const Space *space, Voxel voxel, const Real *table,
                             Real weight, Real *entries) {
  int32_t plain = space->plain, width = space->width;
  const int32_t *dofs = voxel.dofs, *rows = voxel.rows;
  int i = 0;
  for (; i < voxel.regular && dofs[i] < plain; i++)
    entries[dofs[i]] += weight * table[rows[i] * (width + 1)];
  for (int first = i; i < voxel.regular; i++) {
    uint32_t own = dofs[i] - plain, column = own % block;
    first = (dofs[first] - plain) / block == own / block ? first : i;
    entries[plain + (Index)own * block + column] += weight * table[rows[i] * (width + 1)];
    for (int j = first; j < i; j++) {
      uint32_t other = dofs[j] - plain;
      Real entry = weight * table[rows[i] * width + rows[j]];
      entries[plain + (Index)own * block + other % block] += entry;
      entries[plain + (Index)other * block + column] += entry;
    }
  }
}

/* Adds M, which is the diagonal of K for the plain unknowns, then its blocks for the singular. */
Index NAMED(add_blocks)(const Space *space, const Real *tables, Real *entries) {
  Walk walk;
  Index status = start(&walk, space, 0, space->voxels, 0), area = space->width * space->width;
  if (status != DONE) return status;
  for (Index v = 0; v < space->voxels; v++) {
    Voxel voxel = visit(&walk, v);
    const double *weights = space->weights + v * space->components;
    for (Index c = 0; c < space->components; c++)
      if (space->block == 4) NAMED(add_table)(4, space, voxel, tables + c * area, weights[c], entries);
      else NAMED(add_table)(space->block, space, voxel, tables + c * area, weights[c], entries);
  }
  return finish(&walk, DONE);
}

/* Replaces M by its inverse. A vector's lanes take as many blocks, in double precision. */
Index NAMED(invert_blocks)(const Space *space, Real *entries) {
  Index area = space->block * space->block;
  Lane *copy;
  if (!ALLOCATE(copy, area)) return OUT_OF_MEMORY;
  for (Index i = 0; i < space->plain; i++) entries[i] = entries[i] > 0 ? 1 / entries[i] : 0;
  Real *blocks = entries + space->plain;
  for (Index i = space->plain; i < space->regular; i += LANE * space->block, blocks += LANE * area) {
    Index count = smaller(LANE, (space->regular - i) / space->block);
    for (Index lane = 0; lane < count; lane++)
      for (Index j = 0; j < area; j++) copy[j][lane] = blocks[lane * area + j];
    if (space->block == 4) invert_lanes(copy, 4, SHIFT);
    else invert_lanes(copy, space->block, SHIFT);
    for (Index lane = 0; lane < count; lane++)
      for (Index j = 0; j < area; j++) blocks[lane * area + j] = copy[j][lane];
  }
  free(copy);
  return DONE;
}

/* `update_residual` for n plain unknowns. Only 64 vectors are summed in their own precision. */
INLINE double NAMED(update_plain)(Index n, Real alpha, Real *restrict r, Real *restrict q,
                                  const Real *inverse) {
  double sum = 0;
  Index i = 0;
  while (i + WIDE <= n) {
    Vector part = {0};
    for (Index end = smaller(i + 64 * WIDE, n); i + WIDE <= end; i += WIDE) {
      Vector residual = *(Vector *)(r + i) - alpha * *(Vector *)(q + i);
      Vector scaled = residual * *(const Vector *)(inverse + i);
      *(Vector *)(r + i) = residual;
      *(Vector *)(q + i) = scaled;
      part += residual * scaled;
    }
    for (int j = 0; j < WIDE; j++) sum += part[j];
  }
  for (; i < n; i++) {
    r[i] -= alpha * q[i];
    q[i] = inverse[i] * r[i];
    sum += r[i] * q[i];
  }
  return sum;
}

/* r -= alpha q, then q = M^-1 r. Returns r . q. */
double NAMED(update_residual)(const Space *space, double alpha, Real *restrict r, Real *restrict q,
                              const Real *inverse, const double *of_sites) {
  Index plain = space->plain, size = space->regular, block = space->block;
  double sum = NAMED(update_plain)(plain, alpha, r, q, inverse);
  for (Index i = plain; i < size; i += block) {
    const Real *rows = inverse + plain + (i - plain) * block;
    for (Index j = i; j < i + block; j += 4) *(Four *)(r + j) -= (Real)alpha * *(Four *)(q + j);
    for (Index j = 0; j < block; j += 4) {
      Four scaled = {0};
      for (Index k = 0; k < block; k++) scaled += r[i + k] * *(const Four *)(rows + k * block + j);
      *(Four *)(q + i + j) = scaled;
      Four terms = scaled * *(Four *)(r + i + j);
      sum += (terms[0] + terms[1]) + (terms[2] + terms[3]);
    }
  }
  for (Index i = size; i < space->size; i++) r[i] -= (Real)alpha * q[i];
  for (Index at = 0; at < space->block_count; at++) {
    Index first = space->block_bounds[at], n = space->block_bounds[at + 1] - first;
    const double *row = of_sites + space->block_firsts[at];
    double scaled[MOST_IN_BLOCK];
    for (Index j = 0; j < n; j++) scaled[j] = 0;
    for (Index i = 0; i < n; i++, row += n)
      for (Index j = 0; j < n; j++) scaled[j] += row[j] * r[first + i];
    for (Index j = 0; j < n; j++) sum += scaled[j] * r[first + j], q[first + j] = scaled[j];
  }
  return sum;
}

/* x += alpha p, p = q + beta p and q = 0. */
void NAMED(update_direction)(const Space *space, double alpha, double beta, Real *restrict x,
                             Real *restrict p, Real *restrict q) {
  for (Index i = 0; i < space->size; i++) {
    x[i] += (Real)alpha * p[i];
    p[i] = q[i] + (Real)beta * p[i];
    q[i] = 0;
  }
}

#undef WIDE
#undef Vector
#undef Four
#undef Real
#undef NAMED
#undef SHIFT
