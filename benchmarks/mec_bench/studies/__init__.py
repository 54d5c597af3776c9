"""The experiments and tools behind the commands."""
