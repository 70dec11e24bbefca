"""Where one function runs for many indices: on the CPU, on CUDA GPUs, or through XLA."""
