"""Whether Q_N holds a function, and what is lost when it does not."""

from fiscids_sysid.containment.alignment import Alignment
from fiscids_sysid.containment.budget import ErrorBudget, error_budget
from fiscids_sysid.containment.comparison import Comparison, compare
from fiscids_sysid.containment.dynamics.behaviour import Behaviour
from fiscids_sysid.containment.plants.ode import ODE, Trajectory
from fiscids_sysid.containment.plants.sampled import SampledMap, Step, sampled_map
from fiscids_sysid.containment.proofs import Bounds, bounds
from fiscids_sysid.containment.reviewing import Review, review
from fiscids_sysid.containment.sizing import Sizing
from fiscids_sysid.containment.verdicts import Assessment, Verdict, assess

__all__ = [
    "ODE",
    "Alignment",
    "Assessment",
    "Behaviour",
    "Bounds",
    "Comparison",
    "ErrorBudget",
    "Review",
    "SampledMap",
    "Sizing",
    "Step",
    "Trajectory",
    "Verdict",
    "assess",
    "bounds",
    "compare",
    "error_budget",
    "review",
    "sampled_map",
]
