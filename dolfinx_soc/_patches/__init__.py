"""Patch problems: which cells they span, the data they need, and two ways to solve them."""
