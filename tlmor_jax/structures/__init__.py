"""Reduced models with a structure: a file for each, with its parameters and its starts, and the search."""
