"""The replications on disk."""
