"""From what users hand over to the float32 columns that the network reads."""
