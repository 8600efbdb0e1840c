"""From a table's columns to the network's. Each kind of feature is one file."""
