"""From stacks to maps: histograms, batched fits, pooling, tiles, devices and resuming."""
