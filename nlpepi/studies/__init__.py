"""Drivers that make many fits: regions, replicates, comparisons, profiles, forecasts."""
