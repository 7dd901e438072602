"""CSV and other text tables, as people and spreadsheets save them.

``cells`` knows what a cell and a column hold, ``lines`` turns bytes into lines and cells, and
``header`` finds the separator and the names. ``outline`` finds the rows, and ``table`` reads their
values. Both leave the blocks without oddities to ``regular``, which is quick.
"""
