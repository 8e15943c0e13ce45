"""Turns modules quantized or dense in place, and saves and loads them."""
