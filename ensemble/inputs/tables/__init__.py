"""Tables as people save them: from a file, to rows of cells, to the table among them, to named columns of numbers.

What a file does not settle is never guessed. The message names the line, and the hint that settles it.
"""
