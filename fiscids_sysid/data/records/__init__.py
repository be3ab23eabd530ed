"""From a table to a record: its times, its gaps and its checks."""
