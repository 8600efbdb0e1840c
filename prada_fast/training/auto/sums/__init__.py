"""Fits terms on their sums by cell, and draws each with tanh units and detail."""
