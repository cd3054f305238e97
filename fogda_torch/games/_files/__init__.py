"""Reading a payoff matrix from a file. Start reading at `payoff_file.py`.

A text file passes through `decoding`, `notations` and `rows`, and a spreadsheet through `workbook`. Both give rows of
cells, from which `table` makes the matrix. Gambit's files have a reader of their own.
"""
