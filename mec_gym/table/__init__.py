"""Reads columns from a CSV or JSON Lines file, whatever its encoding, delimiter and decimals."""
