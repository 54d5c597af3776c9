"""`mec-gym speed`: our speed beside Gymnasium's own environments, in one run."""
