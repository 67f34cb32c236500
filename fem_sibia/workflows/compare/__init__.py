"""`compare`: growth models side by side, on data that they were not fitted to."""
