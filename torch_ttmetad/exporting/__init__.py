"""Writing a bias as a file that needs only torch, and reading one."""
