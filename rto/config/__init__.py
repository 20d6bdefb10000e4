"""The application file: its tables, and how they are read and checked.

Start at `schema`, which has the file's tables. Those of [connector] are in `connection`, of [history] in
`history`, of a dynamic problem in `horizon`, and of MPC, MHE and batches in `operation`. `tables` has their
common types and error messages. `files` reads a file and its includes, and `declarations` lists the
model's entries for `rto.model`.
"""
