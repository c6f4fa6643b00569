"""The projected Gauss-Newton method. ``method`` has the settings, and ``sequence`` the loop."""
