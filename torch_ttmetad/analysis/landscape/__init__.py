"""What a free energy holds: regions, basins, states, and the paths between them."""
