"""The ways in which a table is stored. Each gives text or a pandas table, and parses neither."""
