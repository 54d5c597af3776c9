"""Studies: each answers one question, and saves its tables and figures."""
