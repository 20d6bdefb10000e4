"""The SQLite record of a run. Start with `schema`, then `writer` and `reader`.

`view` reads a journal as it was at one time, `extremes` thins its trends, `retention` removes old samples,
`ownership` keeps a second service out, and `export` gives its tables to other programs.
"""
