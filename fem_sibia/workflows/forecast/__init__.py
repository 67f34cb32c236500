"""`forecast`: from dated visits to the rates of growth, and to what comes next."""
