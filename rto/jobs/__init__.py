"""What users ask for, one module or folder to a job. The commands and the Python interface both call these.

Start with `run`. `formatting`, `pages` and `listening` serve several jobs, and the console too.
"""
