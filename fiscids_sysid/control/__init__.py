"""Control with a fitted model: exports, MPC, feedback laws and Lyapunov functions."""

from fiscids_sysid.control.c_code import CCode, to_c
from fiscids_sysid.control.controller import Plan
from fiscids_sysid.control.exports import to_casadi, to_python_control
from fiscids_sysid.control.feedback import feedback_law
from fiscids_sysid.control.law import FeedbackLaw
from fiscids_sysid.control.loop import ClosedLoop, closed_loop
from fiscids_sysid.control.mpc import MPC
from fiscids_sysid.control.observer import Observer
from fiscids_sysid.control.problem import Cost, Limits
from fiscids_sysid.control.regions import Region
from fiscids_sysid.control.stability import lyapunov
from fiscids_sysid.control.steady import Equilibrium, equilibria, equilibrium, linearise
from fiscids_sysid.control.system import StateSpace, state_space

__all__ = [
    "MPC",
    "CCode",
    "ClosedLoop",
    "Cost",
    "Equilibrium",
    "FeedbackLaw",
    "Limits",
    "Observer",
    "Plan",
    "Region",
    "StateSpace",
    "closed_loop",
    "equilibria",
    "equilibrium",
    "feedback_law",
    "linearise",
    "lyapunov",
    "state_space",
    "to_c",
    "to_casadi",
    "to_python_control",
]
