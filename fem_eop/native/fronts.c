/* A multifrontal LU factorisation. A front is a dense matrix on some dofs, stored by columns, with
   `block` unknowns at each. Its first dofs are eliminated, and the rest go on to its parent. */
#include <string.h>
#ifdef __SSE2__
#include <xmmintrin.h>
/* Entries decay with distance, and some processors are slow on those that have nearly vanished. */
#define FLUSH_TINY const unsigned mode = _mm_getcsr(); _mm_setcsr(mode | 0x8040)
#define RESTORE _mm_setcsr(mode)
#else
#define FLUSH_TINY
#define RESTORE
#endif

#define LANES (32 / (long)sizeof(REAL))
#define AHEAD 2048
#define AT(array) (*(vec *)((array) + i))
typedef REAL vec __attribute__((vector_size(32), aligned(sizeof(REAL)), may_alias));

typedef struct {
  void (*getrf)(int *, int *, REAL *, int *, int *, int *);
  void (*getri)(int *, REAL *, int *, int *, REAL *, int *, int *);
  void (*gemm)(char *, char *, int *, int *, int *, REAL *, REAL *, int *, REAL *, int *, REAL *,
               REAL *, int *);
} Lapack;

/* Children come before their parent. `left` and `right` are places in the factors, which each sweep
   reads as one stream, and `rest` is one in the stack. */
typedef struct {
  long first, size, pivots, children[2], left, right, rest;
} Front;

/* A sparse matrix on the dofs. Row i goes to the unknown `rows[i]` of its dof, times `scales[i]`. */
typedef struct {
  const int *starts, *columns;
  const double *entries, *scales;
  const int *rows;
  char *is_taken;
  long column;
} Part;

static void add_part(const Part *part, const int *dofs, long size, const int *places, long block,
                     REAL *front) {
  const long n = size * block;
  for (long k = 0; k < size; k++) {
    const int i = dofs[k];
    REAL *row = front + k * block + part->rows[i] + part->column * n;
    for (int at = part->starts[i]; at < part->starts[i + 1]; at++) {
      const long place = places[part->columns[at]];
      if (place < 0 || part->is_taken[at]) continue;
      row[place * block * n] += part->scales[i] * part->entries[at];
      part->is_taken[at] = 1;
    }
  }
}

static void add_child(const REAL *rest, const int *dofs, long size, const int *places, long block,
                      long n, int *work, REAL *front) {
  /* Runs of rows that also follow each other in the parent: where each begins, here and there. */
  long runs = 0;
  for (long k = 0; k < size; k++)
    if (!k || places[dofs[k]] != places[dofs[k - 1]] + 1)
      work[2 * runs] = k * block, work[2 * runs++ + 1] = places[dofs[k]] * block;
  work[2 * runs] = size * block;
  for (long j = 0; j < size * block; j++, rest += size * block) {
    REAL *column = front + (places[dofs[j / block]] * block + j % block) * n;
    for (const int *run = work; run < work + 2 * runs; run += 2) {
      REAL *restrict to = column + run[1];
      const REAL *restrict from = rest + run[0];
      for (long i = 0; i < run[2] - run[0]; i++) to[i] += from[i];
    }
  }
}

/* Of a front [A B; C D], it keeps A^-1 and C, and A^-1 B. `places` is all -1. */
void factorise(long count, const Front *fronts, const int *members, long block,
               const Lapack *lapack, long parts, const Part *part, int *places, int *work,
               REAL *front, REAL *stack, REAL *values, long *failed) {
  FLUSH_TINY;
  for (const Front *f = fronts; f < fronts + count && !*failed; f++) {
    const int *dofs = members + f->first;
    int n = f->size * block, p = f->pivots * block, m = n - p, info = 0, room = p * (p < 64 ? p : 64);
    memset(front, 0, (long)n * n * sizeof(REAL));
    for (long k = 0; k < f->size; k++) places[dofs[k]] = k;
    for (long k = 0; k < parts && f->children[0] < 0; k++)
      add_part(part + k, dofs, f->size, places, block, front);
    for (int k = 0; k < 2 && f->children[0] >= 0; k++) {
      const Front *child = fronts + f->children[k];
      add_child(stack + child->rest, members + child->first + child->pivots,
                child->size - child->pivots, places, block, n, work, front);
    }
    for (long k = 0; k < f->size; k++) places[dofs[k]] = -1;

    REAL *left = values + f->left, *right = values + f->right, *B = front + (long)n * p;
    REAL one = 1, minus_one = -1, zero = 0;
    if (p) lapack->getrf(&p, &p, front, &n, work, &info);
    if (p && !info) lapack->getri(&p, front, &n, work, left, &room, &info);
    *failed = info;
    for (long j = 0; j < p; j++) {
      memcpy(left + j * p, front + j * n, p * sizeof(REAL));
      memcpy(left + (long)p * p + j * m, front + j * n + p, m * sizeof(REAL));
    }
    if (p && m) {
      lapack->gemm("N", "N", &p, &m, &p, &one, front, &n, B, &n, &zero, right, &p);
      lapack->gemm("N", "N", &m, &m, &p, &minus_one, front + p, &n, right, &p, &one, B + p, &n);
    }
    for (long j = 0; j < m; j++) memcpy(stack + f->rest + j * m, B + j * n + p, m * sizeof(REAL));
  }
  RESTORE;
}

/* It reads and writes up to a vector beyond the last row. */
static inline void multiply(const REAL *matrix, long rows, long columns, const REAL *x, REAL *y) {
  long j = 0;
  for (long i = 0; i < rows; i += LANES) AT(y) = (vec){0};
  for (; j + 4 <= columns; j += 4) {
    const REAL *a = matrix + j * rows, *b = a + rows, *c = b + rows, *d = c + rows;
    const REAL first = x[j], second = x[j + 1], third = x[j + 2], fourth = x[j + 3];
    for (long i = 0; i < rows; i += LANES) {
      const char *ahead = (const char *)(a + 4 * (rows + i)) + AHEAD;
      __builtin_prefetch(ahead), __builtin_prefetch(ahead + 64);
      AT(y) += (AT(a) * first + AT(b) * second) + (AT(c) * third + AT(d) * fourth);
    }
  }
  for (; j < columns; j++)
    for (long i = 0; i < rows; i += LANES) AT(y) += AT(matrix + j * rows) * x[j];
}

#define EACH(from, to, statement)                                                                  \
  for (long k = from, i = from * block; k < to; k++)                                               \
    for (double *value = x + dofs[k] * block; i < (k + 1) * block; i++, value++) statement

/* Eliminates from the right-hand side `x`. `work` has room for two rows and a vector. */
void forward(long count, const Front *fronts, const int *members, long block, const REAL *values,
             REAL *work, double *x) {
  FLUSH_TINY;
  for (const Front *f = fronts; f < fronts + count; f++) {
    const int *dofs = members + f->first;
    const long n = f->size * block, p = f->pivots * block;
    REAL *y = work + n;
    EACH(0, f->pivots, work[i] = *value);
    multiply(values + f->left, p, p, work, y);
    multiply(values + f->left + p * p, n - p, p, y, y + p);
    EACH(0, f->pivots, *value = y[i]);
    EACH(f->pivots, f->size, *value -= y[i]);
  }
  RESTORE;
}

/* Completes the solution, once `x` has it at the dofs that were not eliminated. */
void back(long count, const Front *fronts, const int *members, long block, const REAL *values,
          REAL *work, double *x) {
  FLUSH_TINY;
  for (const Front *f = fronts + count - 1; f >= fronts; f--) {
    const int *dofs = members + f->first;
    const long n = f->size * block, p = f->pivots * block, m = n - p;
    EACH(f->pivots, f->size, work[i] = *value);
    multiply(values + f->right, p, m, work + p, work + n);
    EACH(0, f->pivots, *value -= work[n + i]);
  }
  RESTORE;
}
