"""The SIR formulas of Marinov et al. ``method`` has the settings, and ``windows`` the sums."""
