"""The same translation as one CUDA kernel, in which each run has a thread."""
