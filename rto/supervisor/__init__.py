"""Schedule, modes and the move guard. Nothing here does any input or output."""
