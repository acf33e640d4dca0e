"""The thresholds of `fem_eop._sizes`, lowered so that small problems run the code of large ones."""

from fem_eop import _sizes

# From these on, other code runs on the same path.
LARGE = {
    "COMPILED_FORMULAS": 0,
    "SAVING_MEMORY": 0,
    "SINGLE_PRECISION_BOX": 0,
    "SINGLE_PRECISION_LU": 0,
    "LEAF": 6,
    "FFT_ON_LINES": 2,
    "FFT_ON_A_LINE": 2,
    "GUESS_SAMPLES": 7,
    "CACHED_VALUES": 50,
    "BATCH": 50,
    "SEARCH_BATCH": 50,
    "CHUNK_BYTES": 200,
    "TEXT_BYTES": 50,
}
# Beyond these, a faster way gives way to a more general one.
HUGE = LARGE | {
    "LU": dict.fromkeys((1, 2, 3), 1),
    "GRADED_AXIS": 0,
    "WEIGHTED_AXIS": 0,
    "WAVE_CELL": 0,
    "BASIS_TABLE": 0,
    "DENSE_CELL": 0,
}


def lower(monkeypatch, thresholds):
    for name, value in thresholds.items():
        monkeypatch.setattr(_sizes, name, value)
