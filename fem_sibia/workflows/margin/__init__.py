"""`margin`: from its files to a plan."""
