"""Lower bounds on the error of every model of an order. docs/mathematics.md has the proofs."""
