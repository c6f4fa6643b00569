"""Which measurements are enough. ``study`` is the entry."""
