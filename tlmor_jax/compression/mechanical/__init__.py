"""What both `lanczos` and `modal` need to know of a structure: its M, D and K, its damping and its masses."""
