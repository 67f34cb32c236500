"""`plan` and `cohort`: from the scanner's files to a margin and a report."""
