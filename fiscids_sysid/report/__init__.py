"""A fit and its evidence as one self-contained HTML page."""

from fiscids_sysid.report.page import Background, write_report
from fiscids_sysid.report.review import write_review

__all__ = ["Background", "write_report", "write_review"]
