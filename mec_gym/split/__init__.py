"""The split model: real networks, cut and sent over shared cells, against deadlines."""
