"""Writes to the terminal and to CSV files."""
