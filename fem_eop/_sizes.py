"""Every threshold on size at which other code runs. The tests lower them all.

Read them as `_sizes.NAME` when they are needed, or the tests could not.
"""

import math

# Points from which compiled formulas beat NumPy. The results are the same.
COMPILED_FORMULAS = 2000
# Dofs from which memory is saved, at a small cost in time.
SAVING_MEMORY = 200_000
# Dofs from which single precision pays on a box.
SINGLE_PRECISION_BOX = 5000
# Entries from which an LU in double precision leaves the processor's cache.
SINGLE_PRECISION_LU = 1_000_000
# About so many unknowns are eliminated together, in a leaf of the nested dissection.
LEAF = 32
# Measured cells on an axis from which an FFT beats a matrix: on many lines, and on one.
FFT_ON_LINES, FFT_ON_A_LINE = 500, 100
# Dofs to which a first guess is fitted.
GUESS_SAMPLES = 4000
# Values that are worked on at once: to stay in the processor's cache, and to bound the memory.
CACHED_VALUES, BATCH = 32_768, 200_000
# Points or cells that are searched for at once.
SEARCH_BATCH = 20_000
# Bytes of a checkpoint under one checksum, and of text that is parsed at once.
CHUNK_BYTES, TEXT_BYTES = 2**20, 2**16

# Beyond each of the following, a faster way gives way to a more general one.

# By the dimension: dofs up to which PETSc's LU beats multigrid, with two unknowns at each.
LU = {1: math.inf, 2: 125_000, 3: 2_500}
# Nodes on an axis of a box, up to which dense eigenvectors pay: for unequal cells, and a weight.
GRADED_AXIS, WEIGHTED_AXIS = 4000, 1000
# Unknowns in equilibrium in a cell, up to which a matrix for each wave number pays.
WAVE_CELL = 128
# Entries up to which the table of a cell's basis stays in the processor's cache.
BASIS_TABLE = 50_000
# Nodes of a spectral cell, beyond which its dense matrix is mostly zeros and too dear to form.
DENSE_CELL = 30
