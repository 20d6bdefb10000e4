"""Progress and results for a person to read. Each `of_` function yields the lines and tables of a result."""
