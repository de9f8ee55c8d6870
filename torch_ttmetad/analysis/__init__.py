"""Reweighting, free energies, diagnostics and plots."""
