"""Every benchmark runs on one thread for each process."""

import os

# Set before any import, because threadpoolctl cannot see the BLAS inside the casadi wheel.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
