"""One pixel, from its histograms to its verdict, in pure JAX. Start reading in `pixel`."""
