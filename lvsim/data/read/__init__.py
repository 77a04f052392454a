"""A file or a data frame in, its wanted columns out, as they were stored."""
