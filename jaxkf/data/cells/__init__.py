"""The text of one cell or heading to a number, a date, a label or a meaning."""
