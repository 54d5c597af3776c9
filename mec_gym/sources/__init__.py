"""Sources of channel gains and task arrivals, for any model."""
