"""The settings of each command: frozen dataclasses that import nothing heavy."""
