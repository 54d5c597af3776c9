"""What the models' lower bounds share."""


class NoBoundError(ValueError):
    """The lower bound does not cover this configuration."""
