"""The methods. Each is a frozen object of options with a ``_fit``; `choice` lists them."""
