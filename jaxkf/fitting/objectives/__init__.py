"""What a fit minimises, one file each. An objective also plans its own search."""
