"""From a model file to a Model: expressions, flows, the reproduction number, simulation."""
