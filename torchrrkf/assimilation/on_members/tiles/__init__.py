"""The analysis tile by tile: the plan, the work, its record on disk, and the new members."""
