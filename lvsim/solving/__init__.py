"""Finding the value of a parameter at which a study's measure reaches a target."""
