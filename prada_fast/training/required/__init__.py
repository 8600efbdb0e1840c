"""Terms that the user requires, and the confounders that keep their estimates honest."""
