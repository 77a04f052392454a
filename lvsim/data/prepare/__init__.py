"""Stored columns in, the arrays of a fit out."""
