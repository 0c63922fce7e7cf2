"""Reading tables as people save them: the one reader of all grid studies."""

from spn.support.reading.table import Row, Table, read_table

__all__ = ["Row", "Table", "read_table"]
