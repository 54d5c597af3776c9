"""The agents and the bound of the split model."""
