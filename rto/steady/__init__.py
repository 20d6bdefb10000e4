"""Methods that choose set points from steady states."""
