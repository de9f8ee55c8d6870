"""Files: config, run folder, PLUMED formats, export."""
