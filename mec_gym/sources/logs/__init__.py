"""Makes sense of measured logs: their times, units, devices, gaps and counts."""
