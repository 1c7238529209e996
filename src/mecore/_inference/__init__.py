"""Blocks and threads, the solver and the sandwich: what every method shares."""
