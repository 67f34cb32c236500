"""File formats and their conventions. Everything outside this package is RAS millimetres."""
