"""The compiler of pointwise forms: UFL differentiates, FFCx generates C, and our threads run it."""
