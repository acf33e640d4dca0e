/* Multiplies many lines of values by a chain of sparse matrices, each made of dense blocks.
   WIDTH lines go through the whole chain together, in a buffer that stays in the cache. */
#include <string.h>

#if defined __AVX512F__
#define BYTES 64
#elif defined __AVX__
#define BYTES 32
#else
#define BYTES 16
#endif
#define VECTORS 3
#define ROWS 4
#define LANES (BYTES / (long)sizeof(REAL))
#define WIDTH (VECTORS * LANES)
#define INLINE static inline __attribute__((always_inline))
typedef REAL vec __attribute__((vector_size(BYTES), may_alias));

/* One matrix: the numbers of its blocks and of their rows and columns, and then for each block
   where its columns and its rows lie. Its entries come in strips of ROWS rows, column by column. */
INLINE void multiply(const int **plan, const REAL **entries, const vec *restrict in,
                     vec *restrict out) {
  const int *at = *plan, blocks = at[0], height = at[1], length = at[2];
  const REAL *entry = *entries;
  at += 3;
  for (int block = 0; block < blocks; block++, at += length + height)
    for (int top = 0; top < height; top += ROWS) {
      vec sums[ROWS][VECTORS] = {{{0}}};
      for (int column = 0; column < length; column++, entry += ROWS) {
        const vec *values = in + VECTORS * (long)at[column];
        for (int row = 0; row < ROWS; row++)
          for (int k = 0; k < VECTORS; k++) sums[row][k] += entry[row] * values[k];
      }
      for (int row = 0; row < ROWS; row++)
        for (int k = 0; k < VECTORS; k++)
          out[VECTORS * (long)at[length + top + row] + k] = sums[row][k];
    }
  *plan = at, *entries = entry;
}

typedef REAL four __attribute__((vector_size(4 * sizeof(REAL)), aligned(sizeof(REAL)), may_alias));

INLINE void transpose(const REAL *restrict in, long in_step, REAL *restrict out, long out_step,
                      long rows, long columns) {
  const long whole_rows = rows & ~3L, whole_columns = columns & ~3L;
  for (long i = 0; i < whole_rows; i += 4)
    for (long j = 0; j < whole_columns; j += 4) {
      const REAL *from = in + i * in_step + j;
      const four a = *(four *)from, b = *(four *)(from + in_step);
      const four c = *(four *)(from + 2 * in_step), d = *(four *)(from + 3 * in_step);
#if defined __clang__ || __GNUC__ >= 12
#define MIX(x, y, ...) __builtin_shufflevector(x, y, __VA_ARGS__)
      const four e = MIX(a, b, 0, 4, 1, 5), f = MIX(a, b, 2, 6, 3, 7);
      const four g = MIX(c, d, 0, 4, 1, 5), h = MIX(c, d, 2, 6, 3, 7);
      const four turned[] = {MIX(e, g, 0, 1, 4, 5), MIX(e, g, 2, 3, 6, 7), MIX(f, h, 0, 1, 4, 5),
                             MIX(f, h, 2, 3, 6, 7)};
#else
      four turned[4];
      for (int k = 0; k < 4; k++) turned[k] = (four){a[k], b[k], c[k], d[k]};
#endif
      for (int k = 0; k < 4; k++) *(four *)(out + (j + k) * out_step + i) = turned[k];
    }
  for (long i = 0; i < rows; i++)
    for (long j = i < whole_rows ? whole_columns : 0; j < columns; j++)
      out[j * out_step + i] = in[i * in_step + j];
}

/* How an array holds its lines: as its columns, as columns of doubles, or as its rows. */
enum { COLUMNS, DOUBLE_COLUMNS, ROWS_OF };

#define COPY(to, from)                                                                             \
  if (count == WIDTH)                                                                              \
    for (long l = 0; l < WIDTH; l++) (to)[l] = (from)[l];                                          \
  else                                                                                             \
    for (long l = 0; l < count; l++) (to)[l] = (from)[l]

/* `scratch` has room for two buffers of `room` rows, and is aligned. Their last row stays 0. */
void transform(long matrices, const int *plan, const REAL *entries, long in_size, long out_size,
               long room, REAL *scratch, long lines, long in_layout, const void *in,
               long out_layout, void *out) {
  for (int k = 1; k <= 2; k++) memset(scratch + (k * room - 1) * WIDTH, 0, WIDTH * sizeof(REAL));
  for (long first = 0; first < lines; first += WIDTH) {
    const long count = lines - first < WIDTH ? lines - first : WIDTH;
    REAL *now = scratch, *next = scratch + room * WIDTH;
    if (count < WIDTH) memset(now, 0, in_size * WIDTH * sizeof(REAL));
    if (in_layout == ROWS_OF)
      transpose((const REAL *)in + first * in_size, in_size, now, WIDTH, count, in_size);
    else
      for (long i = 0; i < in_size; i++) {
        REAL *restrict row = now + i * WIDTH;
        if (in_layout == COLUMNS) {
          COPY(row, (const REAL *)in + i * lines + first);
        } else {
          COPY(row, (const double *)in + i * lines + first);
        }
      }
    const int *at = plan;
    const REAL *entry = entries;
    for (long k = 0; k < matrices; k++) {
      multiply(&at, &entry, (const vec *)now, (vec *)next);
      REAL *done = now;
      now = next, next = done;
    }
    if (out_layout == ROWS_OF)
      transpose(now, WIDTH, (REAL *)out + first * out_size, out_size, out_size, count);
    else
      for (long i = 0; i < out_size; i++) {
        const REAL *restrict row = now + i * WIDTH;
        if (out_layout == COLUMNS) {
          COPY((REAL *)out + i * lines + first, row);
        } else {
          COPY((double *)out + i * lines + first, row);
        }
      }
  }
}
