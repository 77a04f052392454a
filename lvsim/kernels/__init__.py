"""All compiled code: arrays in, arrays out.

The three kernels of Algorithm 1 are `responsibilities.py`, `least_squares.py` and `logit.py`, and
`steps.py` joins them into an iteration.

Data are stored covariate-major, one covariate to an array row, and padded with zeros to a whole
number of vectors. The first row of a design is its intercept, which is 0 in the padding and so
serves as the mask of real observations. Work arrays are made in Python; no kernel can allocate.
"""
