"""Ciba's method: fade a measured response bin by bin, and divide a recording by it."""
