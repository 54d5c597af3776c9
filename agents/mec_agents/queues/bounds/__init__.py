"""A lower bound on the long-run cost of the paper's model. docs/bound.md derives it."""
