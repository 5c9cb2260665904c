"""What `check` finds out about a reduced model: its slope and curvature, their doubts, and the report."""
