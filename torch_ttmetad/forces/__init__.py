"""The bias's energy, forces and virial, for one configuration or a batch."""
