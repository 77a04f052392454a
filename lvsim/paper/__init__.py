"""All that is about the published paper: its tables, Project STAR, and our agreement with them."""
