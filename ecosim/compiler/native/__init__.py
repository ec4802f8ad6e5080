"""Programs as machine code. Only `lanes`, `elementary` and `library` import Numba."""
