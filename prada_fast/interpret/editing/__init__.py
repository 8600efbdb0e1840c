"""Changes that a user makes to a fitted model's terms."""
