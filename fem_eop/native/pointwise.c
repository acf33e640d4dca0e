/* Arithmetic on long arrays, in blocks that stay in the processor's first cache.
   It is compiled without fused multiply-adds, so that it rounds exactly as NumPy does. */
#include <math.h>

enum { ADD, MULTIPLY, DIVIDE, ROOT, ABS, SELECT, GATED };
enum { NUMBER, ARRAY, TEMPORARY };

#define EACH(value) for (long i = 0; i < n; i++) out[i] = (value)
#define BINARY(OF)                                                                                 \
  if (!step[0] && !step[1]) {                                                                      \
    EACH(OF(*a, *b));                                                                              \
  } else if (!step[0]) {                                                                           \
    const double number = *a;                                                                      \
    EACH(OF(number, b[i]));                                                                        \
  } else if (!step[1]) {                                                                           \
    const double number = *b;                                                                      \
    EACH(OF(a[i], number));                                                                        \
  } else                                                                                           \
    EACH(OF(a[i], b[i]))
#define SUM(x, y) ((x) + (y))
#define PRODUCT(x, y) ((x) * (y))
#define QUOTIENT(x, y) ((x) / (y))
/* An only operand is also given as the second. */
#define ROOT_OF(x, y) sqrt(x)
#define ABS_OF(x, y) fabs(x)
#define GATED_PRODUCT(x, y) ((x) == 0 ? 0.0 : (x) * (y))

/* An instruction is an operation, the register of its result, and those of three operands.
   A register has a kind and a place. A temporary's place is its number in `scratch`. */
void run(long instructions, const int *code, const char *kinds, double *const *places, long size,
         long block, double *scratch) {
  for (long start = 0; start < size; start += block) {
    const long n = size - start < block ? size - start : block;
    for (const int *line = code; line < code + 5 * instructions; line += 5) {
      double *at[4];
      long step[3];
      for (int k = 0; k < 4; k++) {
        const int own = line[1 + k];
        at[k] = kinds[own] == TEMPORARY ? scratch + block * (long)places[own]
                                        : places[own] + (kinds[own] == ARRAY ? start : 0);
        if (k) step[k - 1] = kinds[own] != NUMBER;
      }
      double *restrict out = at[0];
      const double *a = at[1], *b = at[2], *c = at[3];
      switch (line[0]) {
      case ADD: BINARY(SUM); break;
      case MULTIPLY: BINARY(PRODUCT); break;
      case DIVIDE: BINARY(QUOTIENT); break;
      case GATED: BINARY(GATED_PRODUCT); break;
      case ROOT: BINARY(ROOT_OF); break;
      case ABS: BINARY(ABS_OF); break;
      case SELECT: EACH(a[i * step[0]] > 0 ? b[i * step[1]] : c[i * step[2]]); break;
      }
    }
  }
}

#define BLOCK 512

/* The sum of weights[k] * arrays[k]. With `are_differences`, the first array is taken off each
   of the others. */
void combine(long count, const double *weights, const double *const *arrays,
             long are_differences, long size, double *restrict result) {
  for (long start = 0; start < size; start += BLOCK) {
    const long n = size - start < BLOCK ? size - start : BLOCK;
    const double *first = arrays[0] + start, own = weights[0];
    double *restrict out = result + start;
    EACH(own * first[i]);
    for (long k = 1; k < count; k++) {
      const double *other = arrays[k] + start, weight = weights[k];
      if (are_differences)
        EACH(out[i] + weight * (other[i] - first[i]));
      else
        EACH(out[i] + weight * other[i]);
    }
  }
}

/* The sum of a * b * c. */
void product(const double *a, const double *b, const double *c, long size, double *result) {
  double total = 0;
  for (long start = 0; start < size; start += 8 * BLOCK) {
    const long end = size - start < 8 * BLOCK ? size : start + 8 * BLOCK;
    double sums[16] = {0};
    long i = start;
    for (; i + 16 <= end; i += 16)
      for (int k = 0; k < 16; k++) sums[k] += a[i + k] * (b[i + k] * c[i + k]);
    for (; i < end; i++) sums[0] += a[i] * (b[i] * c[i]);
    for (int k = 1; k < 16; k++) sums[0] += sums[k];
    total += sums[0];
  }
  *result = total;
}

void add_product(double *out, const double *a, const double *b, double factor, long n) {
  EACH(out[i] + factor * (a[i] * b[i]));
}

void gather(const double *values, const int *places, long n, double *restrict out) {
  EACH(values[places[i]]);
}

void scatter(const double *values, const int *places, long n, double *restrict out) {
  for (long i = 0; i < n; i++) out[places[i]] += values[i];
}

/* For each cell, the largest value at its dofs less the least. */
void ranges(const double *field, const int *dofs, long cells, long width, double *result) {
  for (long cell = 0; cell < cells; cell++, dofs += width) {
    double low = field[*dofs], high = low;
    for (long k = 1; k < width; k++) {
      const double value = field[dofs[k]];
      low = value < low ? value : low;
      high = value > high ? value : high;
    }
    result[cell] = high - low;
  }
}
