"""A fitted model as a program in another language."""
