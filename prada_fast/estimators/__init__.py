"""The scikit-learn estimators: they check parameters, then compose what is below."""
