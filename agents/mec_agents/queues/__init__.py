"""The teams, baselines and bound of the paper's model."""
