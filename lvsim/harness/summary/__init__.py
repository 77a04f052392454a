"""Stored replications as frames and performance measures."""
