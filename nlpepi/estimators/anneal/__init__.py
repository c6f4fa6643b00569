"""Variational annealing. ``method`` has the settings, and ``path`` the climb up the levels."""
