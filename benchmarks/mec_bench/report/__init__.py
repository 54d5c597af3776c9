"""Tables and figures of an experiment's results."""
