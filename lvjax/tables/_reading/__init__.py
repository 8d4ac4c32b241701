"""From a file or a DataFrame to `Columns`: cells under headings, parsed when they are used.

`files` splits a file into rows, with the help of `workbooks` and `blocks`. `header` finds the
header among those rows, and gives the `Columns`. Start at `read_table`, which calls both.
"""
