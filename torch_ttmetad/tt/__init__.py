"""Fourier basis, tensor train and sketches. Knows nothing of molecules."""
