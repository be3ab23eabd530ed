"""Exact representations in SymPy: the paper's constructions, and small ones from any formula."""

from fiscids_sysid.exact.representation import Representation, from_expression, stack, trivial
from fiscids_sysid.exact.verification import Verification

__all__ = ["Representation", "Verification", "from_expression", "stack", "trivial"]
