"""Profile likelihoods. ``study`` is the entry."""
