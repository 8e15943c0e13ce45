"""transformers: saving, loading and training."""
