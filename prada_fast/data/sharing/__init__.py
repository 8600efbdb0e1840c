"""Which rows share their noise, and so must be held out, and counted, together."""
