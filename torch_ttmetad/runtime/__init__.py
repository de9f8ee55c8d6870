"""What all engines share: forces, scheduling, recording, resuming and walkers."""
