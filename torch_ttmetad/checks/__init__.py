"""Whether an engine runs what the bias assumes."""
