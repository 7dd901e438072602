"""CSV and other text tables, as people and spreadsheets save them.

A file is read twice. The first pass learns what each column holds from all of its cells, so that no
result depends on the chunks, or on where in the file an odd cell is. The second reads the values.
"""
