"""Elements, bonds and torsions."""
