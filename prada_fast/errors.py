"""Tells a user's mistake from a failure of ours."""


class InputError(ValueError):
    """The data, a file or a setting cannot be used. The message says why."""


class InputTypeError(InputError, TypeError):
    """The same, where scikit-learn's conventions call for a TypeError."""
