"""Mixed models: site offsets and AR(1) errors, around any schedule."""
