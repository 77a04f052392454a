"""What a run will need and what it will buy, from a pilot that stores nothing."""
