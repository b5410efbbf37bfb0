"""The gain: the kinds that a link can name, their laws, and how bands follow each other."""
