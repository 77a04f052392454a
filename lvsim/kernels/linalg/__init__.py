"""Padded arrays, and the products and factorisations that the kernels share."""
