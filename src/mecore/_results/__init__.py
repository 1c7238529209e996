"""The result of a fit, and its text and HTML views."""
