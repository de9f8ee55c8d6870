"""One run for every engine: its owner, its schedule, its walkers and its resume."""
