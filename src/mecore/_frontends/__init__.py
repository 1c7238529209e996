"""From formulas, tables and arrays to one validated `Study`.

Only `formula` and what it imports may load pandas or formulaic.
"""
