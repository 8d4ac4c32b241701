"""What the text of a cell means: a number, a date, a heading or a missing value.

`numerals`, `dates` and `headings` judge one cell. What one cell leaves open, `decimal_marks` and
`date_columns` settle from the rest of its column. `options` holds what the user has settled, and
`faults` words the error for cells that cannot be read. Start at `numerals`.
"""
