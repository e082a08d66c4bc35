"""The reader of tables. ``sheets`` finds the table in a file, and ``life_table`` what its columns mean."""
