"""Images in world space, and what is computed from them alone."""
