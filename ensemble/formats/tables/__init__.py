"""Tables as people save them: from a file, to rows of cells, to the table among them, to named columns of numbers.

What a file does not settle is never guessed. The message names the line, and the hint that settles it.

    reader      a file to its table, by way of
        workbook    sheets to rows of cells
        sections    which of a file's tables has the wanted columns
        dialect     text to rows of cells
        layout      which rows are the data
        header      which row names them
        parts       long stretches of rows, read by NumPy
    table       a column as numbers, by way of `numerals` and `dates`
    columns     names to columns, by way of `names`
    data        the rows that a fit uses, and the notes on how they were read

The sizes of samples and the thresholds in these modules are chosen, unless they say otherwise.
"""
