"""The paper's schedule, and its DGR baseline."""
