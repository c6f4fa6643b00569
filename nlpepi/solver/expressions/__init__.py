"""Pyomo expressions: written once for a whole mesh, and taken apart to be differentiated."""
