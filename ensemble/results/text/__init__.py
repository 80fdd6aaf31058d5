"""A fit in words: its `checks`, its `verdict` and its `summary`, as `blocks` that a terminal or a page can show."""
