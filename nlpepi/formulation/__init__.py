"""The Pyomo blocks that every estimator is written from."""
