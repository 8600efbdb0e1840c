"""A model as a list of terms, and the regression that purifies them."""
