"""One function for each command. Its arguments are the flags, and its docstring is the help."""
