"""The tumor's commands: `couple`, `fit` and `grow`."""
