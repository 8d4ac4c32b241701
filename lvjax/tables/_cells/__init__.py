"""What the text of a cell means: a number, a date, a heading or a missing value.

`numerals`, `dates` and `headings` judge one cell. `decimal_marks` and `date_columns` settle what one
cell leaves open from the rest of its column. `options` holds what the user has settled, and `faults`
words the error for cells that cannot be read. Start at `numerals`.
"""
