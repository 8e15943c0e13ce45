"""diffusers: its models and its pipelines."""
