"""`TransportProblem`: the registration of any two images, in memory."""
