"""Fast ways to compute the CNN's convolutions, on CPUs and GPUs."""
