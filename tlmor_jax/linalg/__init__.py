"""Linear algebra on the host, sparse or dense: factorisations, properties of a matrix, and scaling."""
