"""One method a file, each with its own frozen settings class."""
