"""The posterior's sampler: Hamiltonian moves, jumps between modes, and the prior's scales."""
