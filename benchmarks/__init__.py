"""Speed and accuracy studies. Run one with ``python -m benchmarks.NAME``."""

import os

# Every figure is for one thread; this must precede the first import of NumPy.
for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
