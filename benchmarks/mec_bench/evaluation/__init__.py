"""Scores one policy on the standard episodes."""
