"""Input checks, files, copies and compiling. It knows nothing of the models."""
