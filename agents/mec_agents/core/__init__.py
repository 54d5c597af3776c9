"""What every agent builds on: the interface, and the file format."""
