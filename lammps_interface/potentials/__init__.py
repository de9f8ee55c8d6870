"""What `fix potential` calls: a torch function or an ASE calculator, and their checks."""
