"""Bytes to a grid of cells: formats, compression and encodings."""
