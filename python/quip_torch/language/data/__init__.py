"""Reads files as people save them, and data sets as they are published."""
