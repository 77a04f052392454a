"""A user's own functions: finding them, noticing edits, and carrying them to workers."""
