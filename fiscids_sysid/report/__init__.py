"""A fit and its evidence as one self-contained HTML page."""

from fiscids_sysid.report.page import Background, write_report

__all__ = ["Background", "write_report"]
