"""The parts of the reader of tables, behind ``cases.sheets`` and ``cases.schedules``."""
