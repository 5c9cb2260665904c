"""The error as a sum of squares in any parameters, and the Levenberg–Marquardt method that minimises it."""
