"""The coupled inversion: registration and growth, in turn."""
