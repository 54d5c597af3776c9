"""The models and their scenarios, by name or from a file."""
