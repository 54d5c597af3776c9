"""Shows any model's scene as a picture, a window or text."""
