"""The interface that every model implements, and that everything else is written against."""
