"""A fit as a file for others: tables, a map, or the report."""
