"""CSV and other text tables, as people and spreadsheets save them.

``cells`` knows what a cell and a column hold, ``lines`` turns bytes into lines and cells, and
``header`` finds the separator and the names. ``outline`` finds the rows in a first pass, and
``table`` reads their values. Both leave regular blocks of lines to pyarrow, through ``regular``.
"""
