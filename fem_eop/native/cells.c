/* Derivatives on spectral elements, whose N^DIM quadrature points are their nodes.
   A derivative is a short sum along one direction, taken for LANES cells at once. */

#define LANES 4
#define POINTS (DIM == 1 ? N : DIM == 2 ? N * N : N * N * N)
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 9")
typedef double vec __attribute__((vector_size(8 * LANES)));

/* How the inverse Jacobians are stored: diagonal ones by cell, or whole ones by cell or by point. */
enum { ALIGNED, AFFINE, CURVED };

/* The cells of a group. The last cell stands in for any that are missing. */
typedef struct {
  long cell[LANES], count;
} Group;

INLINE Group group_at(long first, long cells) {
  Group group = {.count = cells - first < LANES ? cells - first : LANES};
  for (int l = 0; l < LANES; l++) group.cell[l] = first + (l < group.count ? l : group.count - 1);
  return group;
}

#define LOAD(array, width, place)                                                                  \
  ((vec){(array)[g.cell[0] * (width) + (place)], (array)[g.cell[1] * (width) + (place)],           \
         (array)[g.cell[2] * (width) + (place)], (array)[g.cell[3] * (width) + (place)]})
#define INVERSE(q, r, axis)                                                                        \
  (kind == CURVED ? LOAD(inverse, POINTS * DIM * DIM, ((q) * DIM + (r)) * DIM + (axis))            \
                  : LOAD(inverse, DIM * DIM, (r) * DIM + (axis)))

INLINE int stride_of(int r) { return r == DIM - 1 ? 1 : r == DIM - 2 ? N : N * N; }

INLINE void gather(Group g, const int *nodes, const double *field, vec *u) {
  const int *a = nodes + g.cell[0] * POINTS, *b = nodes + g.cell[1] * POINTS;
  const int *c = nodes + g.cell[2] * POINTS, *d = nodes + g.cell[3] * POINTS;
  for (int q = 0; q < POINTS; q++) u[q] = (vec){field[a[q]], field[b[q]], field[c[q]], field[d[q]]};
}

INLINE void scatter(Group g, const int *nodes, const vec *v, double *dual) {
  for (int l = 0; l < g.count; l++) {
    const int *own = nodes + g.cell[l] * POINTS;
    UNROLLED for (int q = 0; q < POINTS; q++) dual[own[q]] += ((const double *)v)[LANES * q + l];
  }
}

/* out = D in along the direction r, or with `is_back` out += D^T in. */
INLINE void along(int r, const double *restrict D, int is_back, const vec *restrict in,
                  vec *restrict out) {
  const int stride = stride_of(r);
  for (int outer = 0; outer < POINTS; outer += N * stride)
    for (int first = outer; first < outer + stride; first++) {
      vec line[N];
      UNROLLED for (int j = 0; j < N; j++) line[j] = in[first + j * stride];
      UNROLLED for (int i = 0; i < N; i++) {
        vec sum = is_back ? out[first + i * stride] : (vec){0};
        UNROLLED for (int j = 0; j < N; j++) sum += D[is_back ? j * N + i : i * N + j] * line[j];
        out[first + i * stride] = sum;
      }
    }
}

static void reference_slope(int r, const double *D, const vec *u, vec *slope) {
  UNROLLED for (int s = 0; s < DIM; s++) if (s == r) along(s, D, 0, u, slope);
}

static void add_tested(int r, const double *D, const vec *flux, vec *v) {
  UNROLLED for (int s = 0; s < DIM; s++) if (s == r) along(s, D, 1, flux, v);
}

/* The derivative of a field along an axis, at the points. */
void sample(long cells, const int *nodes, const double *D, long kind, const double *inverse,
            long axis, const double *field, double *values) {
  for (long first = 0; first < cells; first += LANES) {
    const Group g = group_at(first, cells);
    vec u[POINTS], slope[POINTS], sum[POINTS] = {{0}};
    gather(g, nodes, field, u);
    for (int r = 0; r < DIM; r++) {
      if (kind == ALIGNED && r != axis) continue;
      reference_slope(r, D, u, slope);
      for (int q = 0; q < POINTS; q++) sum[q] += INVERSE(q, r, axis) * slope[q];
    }
    for (int l = 0; l < g.count; l++)
      for (int q = 0; q < POINTS; q++) values[g.cell[l] * POINTS + q] = sum[q][l];
  }
}

/* Adds the transpose of `sample` to `dual`. */
void test(long cells, const int *nodes, const double *D, long kind, const double *inverse,
          long axis, const double *weighted, double *dual) {
  for (long first = 0; first < cells; first += LANES) {
    const Group g = group_at(first, cells);
    vec flux[POINTS], v[POINTS] = {{0}};
    for (int r = 0; r < DIM; r++) {
      if (kind == ALIGNED && r != axis) continue;
      for (int q = 0; q < POINTS; q++) flux[q] = INVERSE(q, r, axis) * LOAD(weighted, POINTS, q);
      add_tested(r, D, flux, v);
    }
    scatter(g, nodes, v, dual);
  }
}

/* Adds `factor` times the integral of h grad u . grad v to `dual`. `weighted` is h times the
   weights. If there are `sizes`, it is that of the reference cell, and they scale it. */
void stiffness(long cells, const int *nodes, const double *D, long kind, const double *inverse,
               const double *weighted, const double *sizes, double factor, const double *field,
               double *dual) {
  for (long first = 0; first < cells; first += LANES) {
    const Group g = group_at(first, cells);
    const vec scale = factor * (sizes ? LOAD(sizes, 1, 0) : (vec){1, 1, 1, 1});
    vec u[POINTS], slopes[DIM][POINTS], w[POINTS], v[POINTS] = {{0}};
    gather(g, nodes, field, u);
    for (int r = 0; r < DIM; r++) reference_slope(r, D, u, slopes[r]);
    if (sizes)
      for (int q = 0; q < POINTS; q++) w[q] = scale * weighted[q];
    else
      for (int q = 0; q < POINTS; q++) w[q] = scale * LOAD(weighted, POINTS, q);
    if (kind == ALIGNED)
      for (int r = 0; r < DIM; r++) {
        const vec entry = INVERSE(0, r, r), metric = entry * entry;
        for (int q = 0; q < POINTS; q++) slopes[r][q] *= metric * w[q];
      }
    else
      for (int q = 0; q < POINTS; q++) {
        vec entries[DIM][DIM], flux[DIM] = {{0}};
        for (int r = 0; r < DIM; r++)
          for (int a = 0; a < DIM; a++) flux[a] += (entries[r][a] = INVERSE(q, r, a)) * slopes[r][q];
        for (int r = 0; r < DIM; r++) {
          vec sum = {0};
          for (int a = 0; a < DIM; a++) sum += entries[r][a] * flux[a];
          slopes[r][q] = w[q] * sum;
        }
      }
    for (int r = 0; r < DIM; r++) add_tested(r, D, slopes[r], v);
    scatter(g, nodes, v, dual);
  }
}

/* The same for h = 1 on cells along the axes, in half the operations. `line` is the stiffness
   matrix of one line of nodes, and `weights` has their quadrature weights. */
void laplacian(long cells, const int *nodes, const double *D, long kind, const double *inverse,
               const double *line, const double *weights, const double *sizes, double factor,
               const double *field, double *dual) {
  double across[DIM][POINTS / N];
  for (int r = 0; r < DIM; r++)
    for (int k = 0; k < POINTS / N; k++)
      across[r][k] = DIM == 1 ? 1 : DIM == 2 ? weights[k] : weights[k / N] * weights[k % N];
  for (long first = 0; first < cells; first += LANES) {
    const Group g = group_at(first, cells);
    vec u[POINTS], v[POINTS];
    gather(g, nodes, field, u);
    UNROLLED for (int r = 0; r < DIM; r++) {
      const vec entry = LOAD(inverse, DIM * DIM, r * DIM + r);
      const vec metric = factor * LOAD(sizes, 1, 0) * entry * entry;
      const int stride = stride_of(r);
      for (int k = 0; k < POINTS / N; k++) {
        const int start = k / stride * N * stride + k % stride;
        const vec scale = metric * across[r][k];
        /* A constant has no gradient, and so is taken off before it can leave its rounding. */
        vec values[N];
        UNROLLED for (int j = 1; j < N; j++) values[j] = scale * (u[start + j * stride] - u[start]);
        UNROLLED for (int i = 0; i < N; i++) {
          vec sum = r ? v[start + i * stride] : (vec){0};
          UNROLLED for (int j = 1; j < N; j++) sum += line[i * N + j] * values[j];
          v[start + i * stride] = sum;
        }
      }
    }
    scatter(g, nodes, v, dual);
  }
}

/* Adds the diagonal of the matrix of the integral of h (du/dx_a)(dv/dx_b) to `dual`. */
void diagonal(long cells, const int *nodes, const double *D, long kind, const double *inverse,
              long a, long b, const double *weighted, double *dual) {
  double squares[N * N];
  for (int i = 0; i < N * N; i++) squares[i] = D[i] * D[i];
  for (long first = 0; first < cells; first += LANES) {
    const Group g = group_at(first, cells);
    vec flux[POINTS], v[POINTS] = {{0}};
    for (int r = 0; r < DIM; r++)
      for (int s = 0; s < DIM; s++) {
        if (kind == ALIGNED && (r != a || s != b)) continue;
        for (int q = 0; q < POINTS; q++)
          flux[q] = INVERSE(q, r, a) * INVERSE(q, s, b) * LOAD(weighted, POINTS, q);
        if (r == s)
          add_tested(r, squares, flux, v);
        else /* A basis function has slopes in two directions only at its own node. */
          for (int q = 0; q < POINTS; q++)
            v[q] += D[q / stride_of(r) % N * (N + 1)] * D[q / stride_of(s) % N * (N + 1)] * flux[q];
      }
    scatter(g, nodes, v, dual);
  }
}
