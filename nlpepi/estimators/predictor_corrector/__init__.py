"""Luo et al.'s predictor-corrector. ``method`` has the settings, and ``driver`` the loop."""
