"""Models as users give them: `LTI`, those of other libraries, and the algebraic part of a singular E."""
