"""Whether Q_N holds a function, and what is lost when it does not."""

from fiscids_sysid.containment.alignment import Alignment
from fiscids_sysid.containment.budget import ErrorBudget, error_budget
from fiscids_sysid.containment.comparison import Comparison, compare
from fiscids_sysid.containment.proofs import Bounds, bounds
from fiscids_sysid.containment.verdicts import Assessment, Verdict, assess

__all__ = [
    "Alignment",
    "Assessment",
    "Bounds",
    "Comparison",
    "ErrorBudget",
    "Verdict",
    "assess",
    "bounds",
    "compare",
    "error_budget",
]
