"""Reading stacks of frames, and writing maps."""
