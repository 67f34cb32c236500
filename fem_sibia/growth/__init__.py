"""The tumor: its model, the tissue that it grows in, and its inversion."""
