"""Figures. They are black and grey, so that they print well. Only this package loads matplotlib."""
