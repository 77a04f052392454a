"""All that touches Numba's private parts: the decorators, the vector type and the cache."""
