"""One pixel's values, samples and picture."""
