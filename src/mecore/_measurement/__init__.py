"""Stage one: how a variable was measured, and the fit of that model."""
