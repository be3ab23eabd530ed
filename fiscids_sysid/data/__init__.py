"""Files as people save them, read into tables and checked records."""

from fiscids_sysid.data.options import ReadOptions
from fiscids_sysid.data.readers.opening import load_table, read_table
from fiscids_sysid.data.records.record import Record, read_record
from fiscids_sysid.data.table import Table
from fiscids_sysid.data.writing import csv_text, write_csv

__all__ = ["ReadOptions", "Record", "Table", "csv_text", "load_table", "read_record", "read_table", "write_csv"]
