"""Text, structure and TorchScript files that users bring, and safe writing."""
