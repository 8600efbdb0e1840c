"""Reads a fitted network as an additive model, in the user's names and units."""
