"""Reading PLUMED's files, and `ttmetad compress`."""
