"""The page that `ttmetad report` writes."""
