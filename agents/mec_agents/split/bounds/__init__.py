"""A lower bound on the cost of known episodes of the split model. docs/bound.md derives it."""
