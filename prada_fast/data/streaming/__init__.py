"""Rows that do not fit in memory: a sample of them, and a store of them all."""
