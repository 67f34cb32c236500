"""One module for each command: read the inputs, solve, write the run folder."""
