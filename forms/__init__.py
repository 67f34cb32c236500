"""The equations, in UFL: one file an equation."""
