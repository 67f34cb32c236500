"""Two evaluators of the forms, assembled and matrix-free, behind one interface."""
