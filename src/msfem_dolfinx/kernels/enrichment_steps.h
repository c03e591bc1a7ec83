/* The kernels of enrichment.c, for unknowns of the type Real. */
#define WIDE (int)(64 / sizeof(Real))
#define Vector NAMED(Vector)
typedef Real Vector __attribute__((vector_size(64), aligned(sizeof(Real)), may_alias));

/* Some vectors of y = sum over c and j of weights[c] x[j] tables[c][rows[j]]. */
INLINE void NAMED(panel)(const int vectors, Real *y, const Real *x, const int32_t *rows, int count,
                         const Real *tables, Index stride, const double *weights,
                         Index components) {
  Vector sum[6] = {{0}};
  for (Index c = 0; c < components; c++, tables += stride * stride) {
    Vector even[6] = {{0}}, odd[6] = {{0}};
    int j = 0;
    for (; vectors < 4 && j + 1 < count; j += 2) { /* two chains hide the latency of few vectors */
      const Vector *a = (const Vector *)(tables + rows[j] * stride);
      const Vector *b = (const Vector *)(tables + rows[j + 1] * stride);
      for (int v = 0; v < vectors; v++) even[v] += x[j] * a[v], odd[v] += x[j + 1] * b[v];
    }
    for (; j < count; j++) {
      const Vector *a = (const Vector *)(tables + rows[j] * stride);
      for (int v = 0; v < vectors; v++) even[v] += x[j] * a[v];
    }
    for (int v = 0; v < vectors; v++) sum[v] += (Real)weights[c] * (even[v] + odd[v]);
  }
  for (int v = 0; v < vectors; v++) ((Vector *)y)[v] = sum[v];
}

static void NAMED(product)(Real *y, int width, const Real *x, const int32_t *rows, int count,
                           const Real *tables, Index stride, const double *weights,
                           Index components) {
  for (int at = 0; at < width; at += 6 * WIDE) {
#define PANEL(n) NAMED(panel)(n, y + at, x, rows, count, tables + at, stride, weights, components)
    switch ((width - at + WIDE - 1) / WIDE) {
      case 1: PANEL(1); break;
      case 2: PANEL(2); break;
      case 3: PANEL(3); break;
      case 4: PANEL(4); break;
      case 5: PANEL(5); break;
      default: PANEL(6);
    }
#undef PANEL
  }
}

/* q += K p over this rank's voxels, and their share of p . K p. */
Index NAMED(apply_energy)(const Space *s, const Real *tables, const Real *p, Real *q,
                          double *energy) {
  Batch batch;
  Real x[MOST], y[MOST] __attribute__((aligned(64)));
  double sum = 0;
  for (Index voxel = 0; voxel < s->voxels; voxel++) {
    Local local = unknowns_of(s, voxel, 0, s->voxels, &batch);
    int n = local.count, j;
    for (j = 0; j < n; j++) x[j] = p[local.dofs[j]];
    NAMED(product)(y, local.width, x, local.rows, n, tables, s->width,
                   s->weights + voxel * s->components, s->components);
    Real parts[4] = {0};
    for (j = 0; j + 4 <= n; j += 4) { /* four at a time, with their addresses known first */
      Real *at[4], add[4];
      for (int k = 0; k < 4; k++) at[k] = q + local.dofs[j + k], add[k] = y[local.rows[j + k]];
      for (int k = 0; k < 4; k++) parts[k] += add[k] * x[j + k];
      for (int k = 0; k < 4; k++) *at[k] += add[k];
    }
    for (; j < n; j++) q[local.dofs[j]] += y[local.rows[j]], parts[0] += y[local.rows[j]] * x[j];
    sum += (parts[0] + parts[1]) + (parts[2] + parts[3]);
  }
  *energy = sum;
  return 0;
}

/* load += the (last - first, terms) values times a (terms, width) table. */
Index NAMED(add_load)(const Space *s, Index first, Index last, Index terms, const double *values,
                      const double *table, Real *load) {
  Batch batch;
  double x[MOST], y[MOST] __attribute__((aligned(64))), one = 1;
  int32_t rows[MOST];
  for (Index voxel = first; voxel < last; voxel++, values += terms) {
    Local local = unknowns_of(s, voxel, first, last, &batch);
    int n = 0;
    for (int m = 0; m < terms; m++) x[n] = values[m], rows[n] = m, n += values[m] != 0;
    product_float64(y, local.width, x, rows, n, table, s->width, &one, 1);
    for (int j = 0; j < local.count; j++) load[local.dofs[j]] += y[local.rows[j]];
  }
  return 0;
}

/* (last - first, terms) values from the unknowns and a (width, stride) table. */
Index NAMED(project)(const Space *s, Index first, Index last, Index terms, Index stride,
                     const double *table, const Real *unknowns, double *values) {
  Batch batch;
  double x[MOST], y[MOST] __attribute__((aligned(64))), one = 1;
  for (Index voxel = first; voxel < last; voxel++, values += terms) {
    Local local = unknowns_of(s, voxel, first, last, &batch);
    for (int j = 0; j < local.count; j++) x[j] = unknowns[local.dofs[j]];
    product_float64(y, terms, x, local.rows, local.count, table, stride, &one, 1);
    memcpy(values, y, terms * sizeof(double));
  }
  return 0;
}

/* In double precision, the (cases, cases) products x . K x and a bound on |x| . |K| |x|. */
Index NAMED(energy_products)(const Space *s, Index first, Index last, Index cases,
                             const double *tables, const double *roots, const Real *unknowns,
                             double *products, double *sizes) {
  Batch batch;
  double x[MOST], y[MOST] __attribute__((aligned(64)));
  Index dofs = s->plain_dofs + s->blocks * s->block;
  for (Index voxel = first; voxel < last; voxel++) {
    Local local = unknowns_of(s, voxel, first, last, &batch);
    const double *weights = s->weights + voxel * s->components;
    for (Index a = 0; a < cases; a++) {
      for (int j = 0; j < local.count; j++) x[j] = unknowns[a * dofs + local.dofs[j]];
      product_float64(y, local.width, x, local.rows, local.count, tables, s->width, weights,
                      s->components);
      for (Index b = 0; b <= a; b++) {
        double sum = 0;
        for (int j = 0; j < local.count; j++)
          sum += y[local.rows[j]] * unknowns[b * dofs + local.dofs[j]];
        products[a * cases + b] += sum;
      }
      for (Index c = 0; c < s->components; c++) {
        double sum = 0;
        for (int j = 0; j < local.count; j++) sum += fabs(x[j]) * roots[c * s->width + local.rows[j]];
        sizes[a] += fabs(weights[c]) * sum * sum;
      }
    }
  }
  return 0;
}

/* The diagonal of K for the plain unknowns, then its blocks for the singular ones. */
Index NAMED(add_blocks)(const Space *s, const Real *tables, Real *entries) {
  Batch batch;
  Real *blocks = entries + s->plain_dofs;
  int32_t block = s->block, plain = s->plain_dofs, width = s->width;
  for (Index voxel = 0; voxel < s->voxels; voxel++) {
    Local local = unknowns_of(s, voxel, 0, s->voxels, &batch);
    for (Index c = 0; c < s->components; c++) {
      const Real *table = tables + c * width * width;
      Real weight = s->weights[voxel * s->components + c];
      int i = 0, n = local.count;
      for (; i < n && local.dofs[i] < plain; i++)
        entries[local.dofs[i]] += weight * table[local.rows[i] * (width + 1)];
      for (int end = i; i < n; i = end) {
        int32_t first = local.dofs[i] - (local.dofs[i] - plain) % block;
        while (end < n && local.dofs[end] >= first && local.dofs[end] < first + block) end++;
        for (int a = i; a < end; a++)
          for (int b = i; b < end; b++)
            blocks[(Index)(local.dofs[a] - plain) * block + local.dofs[b] - first] +=
                weight * table[local.rows[a] * width + local.rows[b]];
      }
    }
  }
  return 0;
}

Index NAMED(invert_blocks)(const Space *s, Real *entries) {
  for (Index i = 0; i < s->plain_dofs; i++) entries[i] = entries[i] > 0 ? 1 / entries[i] : 0;
  double a[LARGEST_BLOCK * LARGEST_BLOCK];
  Index size = s->block * s->block;
  for (Real *at = entries + s->plain_dofs, *end = at + s->blocks * size; at < end; at += size) {
    for (Index j = 0; j < size; j++) a[j] = at[j];
    invert(a, s->block, SHIFT);
    for (Index j = 0; j < size; j++) at[j] = a[j];
  }
  return 0;
}

/* r -= alpha q, then q = M^-1 r, and r . q. `scalars` brings alpha and takes the product. */
Index NAMED(update_residual)(const Space *s, const Real *inverse, Real *restrict r,
                             Real *restrict q, double *scalars) {
  typedef Real Four __attribute__((vector_size(4 * sizeof(Real)), aligned(4), may_alias));
  Real alpha = scalars[0];
  double sum = 0;
  Index i = 0, block = s->block;
  while (i + WIDE <= s->plain_dofs) {
    Vector part = {0};
    for (Index end = smaller(i + 64 * WIDE, s->plain_dofs); i + WIDE <= end; i += WIDE) {
      Vector left = *(Vector *)(r + i) -= alpha * *(Vector *)(q + i);
      part += left * (*(Vector *)(q + i) = left * *(const Vector *)(inverse + i));
    }
    for (int j = 0; j < WIDE; j++) sum += part[j];
  }
  for (; i < s->plain_dofs; i++) r[i] -= alpha * q[i], q[i] = inverse[i] * r[i], sum += r[i] * q[i];
  inverse += i;
  for (Index b = 0; b < s->blocks; b++, i += block, inverse += block * block) {
    for (Index j = i; j < i + block; j += 4) *(Four *)(r + j) -= alpha * *(Four *)(q + j);
    for (Index j = 0; j < block; j += 4) {
      Four z = {0};
      for (Index k = 0; k < block; k++) z += r[i + k] * *(const Four *)(inverse + k * block + j);
      *(Four *)(q + i + j) = z;
      z *= *(Four *)(r + i + j);
      sum += (z[0] + z[1]) + (z[2] + z[3]);
    }
  }
  scalars[0] = sum;
  return 0;
}

/* x += alpha p, p = q + beta p and q = 0, for the scalars alpha and beta. */
Index NAMED(update_direction)(Index n, const double *scalars, Real *restrict x, Real *restrict p,
                              Real *restrict q) {
  Real alpha = scalars[0], beta = scalars[1];
  for (Index i = 0; i < n; i++) x[i] += alpha * p[i], p[i] = q[i] + beta * p[i], q[i] = 0;
  return 0;
}

#undef WIDE
#undef Vector
