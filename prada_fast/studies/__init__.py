"""Many fits: choosing lambda, stability, and the DGR baseline."""
