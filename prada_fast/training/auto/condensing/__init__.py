"""Condenses the basis search's many fixed units into a few whose weights all move."""
