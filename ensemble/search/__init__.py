"""Which leg comes next. Nothing here reads a clock, counts workers or does I/O."""
