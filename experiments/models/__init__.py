"""Size, agreement and speed of models that are not language models, under layers="all"."""
