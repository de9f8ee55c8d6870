"""The run folder: its settings, logs, checkpoints and text files."""
