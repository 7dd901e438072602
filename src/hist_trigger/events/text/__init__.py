"""CSV and other text tables, as people and spreadsheets save them.

``cells`` knows what a cell and a column hold, ``lines`` turns bytes into lines and cells,
``header`` finds the separator and the names, and ``table`` reads the rows.
"""
