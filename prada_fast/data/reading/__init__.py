"""Files and batches, as people have them, into typed frames."""
