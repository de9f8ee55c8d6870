"""The compiled path: one configuration a call, on a CPU."""
