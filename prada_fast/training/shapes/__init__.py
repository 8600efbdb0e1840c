"""Gives any schedule's fit the shapes that the user demands."""
