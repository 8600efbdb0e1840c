"""The pages of `validate` and `compare`."""
