"""The process: its share of the machine, its threads, its caches and its ranks."""
