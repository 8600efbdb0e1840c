"""Holds a model against new rows, or against another model."""
