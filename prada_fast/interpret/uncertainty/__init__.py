"""Bands for the terms, and intervals for new rows, from one fit."""
