/* Values and derivatives on cells of any kind, from the whole tables of their basis, for LANES
   cells at once. */

#define LANES 4
#define INLINE static inline __attribute__((always_inline))
typedef double vec __attribute__((vector_size(8 * LANES)));

/* `table` has the basis and then its DIM reference derivatives, each with a row for each point.
   The inverse Jacobians are stored by cell, or with `is_curved` by point. */
#define CELLS                                                                                      \
  long cells, long width, long points, const int *dofs, const double *table, long is_curved,       \
      const double *inverse
/* The last cell stands in for any that are missing from a group. */
#define GROUPS                                                                                     \
  for (long first = 0, count, cell[LANES]; (count = group(first, cells, cell)) > 0; first += LANES)
#define LOAD(array, width, place)                                                                  \
  ((vec){(array)[cell[0] * (width) + (place)], (array)[cell[1] * (width) + (place)],               \
         (array)[cell[2] * (width) + (place)], (array)[cell[3] * (width) + (place)]})
#define INVERSE(q, r, axis)                                                                        \
  LOAD(inverse, (is_curved ? points : 1) * DIM * DIM, (is_curved * (q) * DIM + (r)) * DIM + (axis))

INLINE long group(long first, long cells, long *cell) {
  for (int l = 0; l < LANES; l++) cell[l] = first + l < cells ? first + l : cells - 1;
  return cells - first < LANES ? cells - first : LANES;
}

INLINE void gather(const long *cell, const int *dofs, long width, const double *field, vec *u) {
  const int *a = dofs + cell[0] * width, *b = dofs + cell[1] * width;
  const int *c = dofs + cell[2] * width, *d = dofs + cell[3] * width;
  for (long k = 0; k < width; k++) u[k] = (vec){field[a[k]], field[b[k]], field[c[k]], field[d[k]]};
}

INLINE void scatter(long first, long count, const int *dofs, long width, const vec *v, double *dual) {
  for (long l = 0; l < count; l++)
    for (long k = 0; k < width; k++)
      dual[dofs[(first + l) * width + k]] += ((const double *)v)[LANES * k + l];
}

/* A matrix times `in`. Its entries lie `down` and `across` apart. */
INLINE void times(const double *matrix, long rows, long down, long columns, long across,
                  const vec *restrict in, vec *restrict out) {
  long i = 0;
#define STRIP(height)                                                                              \
  for (; i + height <= rows; i += height) {                                                        \
    vec sums[height] = {{0}};                                                                      \
    for (long j = 0; j < columns; j++)                                                             \
      for (int k = 0; k < height; k++) sums[k] += matrix[(i + k) * down + j * across] * in[j];     \
    for (int k = 0; k < height; k++) out[i + k] = sums[k];                                         \
  }
  STRIP(8) STRIP(5) STRIP(3) STRIP(2) STRIP(1)
}

static void to_points(const double *table, long rows, long width, const vec *u, vec *values) {
  times(table, rows, width, width, 1, u, values);
}

static void from_points(const double *table, long rows, long width, const vec *values, vec *v) {
  times(table, width, 1, rows, width, values, v);
}

/* The derivative of a field along an axis, at the points. */
void sample(CELLS, long axis, const double *field, double *values) {
  vec u[width], slopes[DIM * points];
  GROUPS {
    gather(cell, dofs, width, field, u);
    to_points(table + points * width, DIM * points, width, u, slopes);
    for (long q = 0; q < points; q++) {
      vec sum = {0};
      for (int r = 0; r < DIM; r++) sum += INVERSE(q, r, axis) * slopes[r * points + q];
      for (int l = 0; l < LANES; l++) values[cell[l] * points + q] = sum[l];
    }
  }
}

/* Adds the transpose of `sample` to `dual`. */
void test(CELLS, long axis, const double *weighted, double *dual) {
  vec v[width], fluxes[DIM * points];
  GROUPS {
    for (long q = 0; q < points; q++)
      for (int r = 0; r < DIM; r++)
        fluxes[r * points + q] = INVERSE(q, r, axis) * LOAD(weighted, points, q);
    from_points(table + points * width, DIM * points, width, fluxes, v);
    scatter(first, count, dofs, width, v, dual);
  }
}

/* Adds `factor` times the integral of h u v to `dual`. `weighted` is h times the weights. */
void mass(CELLS, const double *weighted, double factor, const double *field, double *dual) {
  vec u[width], values[points];
  GROUPS {
    gather(cell, dofs, width, field, u);
    to_points(table, points, width, u, values);
    for (long q = 0; q < points; q++) values[q] *= factor * LOAD(weighted, points, q);
    from_points(table, points, width, values, u);
    scatter(first, count, dofs, width, u, dual);
  }
}

/* The same for h grad u . grad v. */
void stiffness(CELLS, const double *weighted, double factor, const double *field, double *dual) {
  vec u[width], slopes[DIM * points], metric[DIM][DIM];
  GROUPS {
    gather(cell, dofs, width, field, u);
    to_points(table + points * width, DIM * points, width, u, slopes);
    for (long q = 0; q < points; q++) {
      if (is_curved || !q)
        for (int r = 0; r < DIM; r++)
          for (int s = 0; s < DIM; s++) {
            metric[r][s] = (vec){0};
            for (int a = 0; a < DIM; a++) metric[r][s] += INVERSE(q, r, a) * INVERSE(q, s, a);
          }
      vec flux[DIM] = {{0}};
      for (int r = 0; r < DIM; r++)
        for (int s = 0; s < DIM; s++) flux[r] += metric[r][s] * slopes[s * points + q];
      const vec weight = factor * LOAD(weighted, points, q);
      for (int r = 0; r < DIM; r++) slopes[r * points + q] = weight * flux[r];
    }
    from_points(table + points * width, DIM * points, width, slopes, u);
    scatter(first, count, dofs, width, u, dual);
  }
}

/* Adds `factor` times each cell's sum of `terms` matrices, each with its own coefficient there. */
void uniform(CELLS, long terms, const double *matrices, const double *coefficients, double factor,
             const double *field, double *dual) {
  vec u[width], products[terms * width];
  GROUPS {
    gather(cell, dofs, width, field, u);
    to_points(matrices, terms * width, width, u, products);
    for (long t = 0; t < terms; t++) {
      const vec scale = factor * LOAD(coefficients, terms, t);
      for (long k = 0; k < width; k++) u[k] = scale * products[t * width + k] + (t ? u[k] : (vec){0});
    }
    scatter(first, count, dofs, width, u, dual);
  }
}
