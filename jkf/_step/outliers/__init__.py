"""Rules that reduce the weight of a surprising measurement."""
