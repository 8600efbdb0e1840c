"""The stages that see all the rows: growing units, pruning them, and purifying the terms."""
