"""The sections about arms, versions and ψ. Each module has `add(study, page)`."""
