"""`reduce_family`: one reduced model for a box of parameters, fitted to the responses at many points."""
