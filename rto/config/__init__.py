"""The application file: its tables, and how they are read and checked.

Start at `schema`, which has the file's tables. Those of [connector] and [history] are in `connection`, and
those of a dynamic problem in `horizon`. `tables` has their common types and error messages. `files` reads a
file and its includes, and `declarations` lists the model's entries for `rto.model`.
"""
