"""Computing the missing replications, on local workers or on a cluster."""
