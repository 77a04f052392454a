"""Methods and steps that are written in R, and run by one R process for each worker."""
