"""The sections that suit any study. Each module has `add(study, page)`."""
