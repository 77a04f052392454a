"""What a study asks for: its file, its grid and its methods."""
