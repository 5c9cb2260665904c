"""Reduced models with a structure: a file for each, with its parametrisation and its starts, and the search."""
