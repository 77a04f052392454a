"""All that is about the published paper: its tables, Project STAR, and our agreement with them.

Frames go in and out. The report draws them, and this package does not import it.
"""
