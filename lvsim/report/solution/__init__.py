"""The report of `lvsim solve`."""
