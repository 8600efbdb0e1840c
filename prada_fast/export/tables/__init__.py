"""A fitted model as lookup tables, which are a model themselves."""
