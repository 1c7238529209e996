"""The kernels compiled for AVX2 with FMA. Empty on other processors."""
