"""Cells, minimum images, anchors, the search for pairs, and alignment."""
