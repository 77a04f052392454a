"""The sections of a study's report. Each module has `add(study, page)`."""
