"""Versions that belong to sites which also differ among themselves: a two-level mixture."""
