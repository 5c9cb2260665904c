"""Models with a singular E: G(s) is a strictly proper part plus a polynomial. See docs/descriptor.md."""

from tlmor_jax.descriptor.parts import filtered, finite_order, finite_part, polynomial_part
from tlmor_jax.descriptor.realisation import with_polynomial

__all__ = ["filtered", "finite_order", "finite_part", "polynomial_part", "with_polynomial"]
