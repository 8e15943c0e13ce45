"""Quantizes a whole model: finds its layers, and runs its batches for the library."""
