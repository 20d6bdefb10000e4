"""A running service: it joins a connector, a supervisor and a journal."""
